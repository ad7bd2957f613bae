use fastrand::Rng;

use super::*;

const HEAD: &str =
    "# define\ntest\nA\nA/foo\nbar\n\n# declare\nlocal_checkpoint\n\n# setup\n\n# run\n";

fn outline(run: &str) -> String {
    let word = |step: &Step| match step {
        Step::Checkpoint { may_tear, .. } => if *may_tear { "|~" } else { "|" }.into(),
        Step::Unsynced => "u".into(),
        Step::Call { path, .. } => format!("/{path}"),
    };
    Vec::from_iter(parse(&format!("{HEAD}{run}")).unwrap().iter().map(word)).join(" ")
}

#[test]
fn crashmonkeys_calls_are_operations_that_promise_what_they_sync() {
    let run = "mkdir A 0777\nopen Afoo O_RDWR|O_CREAT 0777\nopendir test 0777\nfsync test\ncheckpoint 1\nclose test\n";
    assert_eq!(outline(run), "| u /A | u /A/foo / | u / /");
    assert_eq!(outline("mmapwrite bar 0 8192\ncheckpoint 1\n"), "|~ u /bar");
}

#[test]
fn chipmunks_mark_ends_the_set_up() {
    let run = "mkdir A 0777\nopen Afoo O_RDWR|O_CREAT 0777\nmark\nlink Afoo bar\nnone\ncheckpoint 0\nclose Afoo\n";
    assert_eq!(outline(run), "/A /A/foo | /A/foo /A/foo");
}

#[test]
fn arguments_are_read_as_c_does() {
    assert_eq!(
        ["0777", "0", "-12", "0x10", "O_RDWR|O_CREAT"].map(|text| number(text).unwrap()),
        [511, 0, -12, 16, 66]
    );
}

#[test]
fn a_bad_line_is_named() {
    for (line, cause) in [
        ("wrte bar 0 1", "did you mean"),
        ("write bar 0", "takes 3 arguments"),
        ("write bar -1 1", "out of range"),
        ("unlink baz", "not listed"),
        ("falloc bar KEEP 0 1", "known constant"),
    ] {
        let error = format!("{:#}", parse(&format!("{HEAD}{line}\n")).unwrap_err());
        assert!(error.contains("line 13") && error.contains(cause), "{error}");
    }
    assert!(parse("# define\n../x\n").is_err() && parse(HEAD).is_err());
}

/// How commands may write each path, and the path. `A/B` and `AB` share a name.
const NAMES: [(&str, &str); 8] = [
    ("test", ""),
    ("A", "A"),
    ("Afoo", "A/foo"),
    ("A/foo", "A/foo"),
    ("ACbar", "A/C/bar"),
    ("AC/bar", "A/C/bar"),
    ("A/B", "A/B"),
    ("AB", "AB"),
];
const DEFINITIONS: &str =
    "# define\ntest\nA\nAB\nA/foo\nA/B\nA/C/bar\n# declare\nlocal_checkpoint\n";

/// A number, and one of the ways in which C writes it.
fn random_number(random: &mut Rng, range: std::ops::Range<i64>) -> (i64, String) {
    let value = random.i64(range) >> random.u32(..20);
    let (sign, magnitude) = (if value < 0 { "-" } else { "" }, value.unsigned_abs());
    let spellings = [
        format!("{value}"),
        format!("{sign}0{magnitude:o}"),
        format!("{sign}0x{magnitude:x}"),
        format!("{sign}0X{magnitude:X}"),
    ];
    (value, random.choice(spellings).unwrap())
}

/// A line and its step. `writes` counts the writes so far.
fn random_call(random: &mut Rng, writes: &mut usize) -> (String, Step) {
    let (name, path) = random.choice(NAMES).unwrap();
    let (to_name, to) = random.choice(NAMES).map(|(name, path)| (name, path.to_owned())).unwrap();
    let (mode, mode_text) = random_number(random, 0..0o7777);
    let (size, size_text) = random_number(random, 0..64 << 20);
    let (signed, signed_text) = random_number(random, i64::MIN..i64::MAX);
    let mode = mode as u32;
    let mut write = |kind| {
        let fill = b"abcdefghijklmnopqrstuvwxyz"[*writes % 26];
        *writes += 1;
        let call = Call::Write { offset: mode.into(), bytes: size as u64, fill, kind };
        (format!("{mode_text} {size_text}"), call)
    };
    let commands = "open opendir close mkdir mknod write dwrite mmapwrite falloc truncate link symlink \
                    rename unlink remove rmdir fsetxattr removexattr fsync fdatasync sync";
    let command = random.choice(Vec::from_iter(commands.split_whitespace())).unwrap();
    let (arguments, call) = match command {
        "open" => {
            let flags = [("O_RDWR", 2), ("O_RDWR|O_CREAT", 0o102), ("O_TRUNC|1", 0o1001)];
            let (flags_text, flags) = random.choice(flags).unwrap();
            (format!("{flags_text} {mode_text}"), Call::Open { flags, mode })
        }
        "opendir" => (mode_text.clone(), Call::Open { flags: 0o200_000, mode: 0 }),
        "mkdir" => (mode_text.clone(), Call::Mkdir { mode }),
        "mknod" => {
            let call = Call::Mknod { mode: mode | 0o10_000, device: size as u64 };
            (format!("{mode_text}|S_IFIFO {size_text}"), call)
        }
        "write" => write(WriteKind::Plain),
        "dwrite" => write(WriteKind::Direct),
        "mmapwrite" => write(WriteKind::Mapped),
        "falloc" => (
            format!("FALLOC_FL_PUNCH_HOLE|FALLOC_FL_KEEP_SIZE {signed_text} {size_text}"),
            Call::Fallocate { mode: 3, offset: signed, bytes: size },
        ),
        "truncate" => (signed_text, Call::Truncate { bytes: signed }),
        "link" => (to_name.into(), Call::Link { to }),
        "symlink" => (to_name.into(), Call::Symlink { to }),
        "rename" => (to_name.into(), Call::Rename { to }),
        "close" => (String::new(), Call::Close),
        "unlink" => (String::new(), Call::Unlink),
        "remove" => (String::new(), Call::Remove),
        "rmdir" => (String::new(), Call::Rmdir),
        "fsetxattr" => (String::new(), Call::SetXattr),
        "removexattr" => (String::new(), Call::RemoveXattr),
        "fsync" => (String::new(), Call::Fsync { is_data_only: false }),
        "fdatasync" => (String::new(), Call::Fsync { is_data_only: true }),
        _ => (String::new(), Call::Sync),
    };
    let (name, path) = if command == "sync" { ("", "") } else { (name, path) };
    let text = format!("{command} {name} {arguments}").trim().to_owned();
    let line = text.replace(' ', random.choice([" ", "  ", "\t"]).unwrap());
    (line, Step::Call { text, path: path.into(), call })
}

/// A file and its steps, as the head of the module words the rules. There are none without an operation.
fn random_file(random: &mut Rng) -> (String, Vec<Step>) {
    let (mut lines, mut writes) = (vec![DEFINITIONS.to_owned(), "# setup".into()], 0);
    let (mut set_up, mut tested) = (Vec::new(), Vec::new());
    for _ in 0..random.usize(..3) {
        let (line, step) = random_call(random, &mut writes);
        lines.push(line);
        set_up.push(step);
    }
    lines.push("#run".into());
    let calls = random.choice([1, 3, 8, 200]).unwrap();
    let mark = random.usize(..2 * calls);
    for number in 0..calls {
        if number == mark {
            lines.push("mark".into());
            set_up.append(&mut tested);
        }
        let (line, step) = random_call(random, &mut writes);
        let no_call = random.choice(["", "none", "checkpoint 1", "# unlink A"]).unwrap();
        lines.extend([line, no_call.into()]);
        tested.push(step);
    }
    let text_of = |step: &Step| match step {
        Step::Call { text, .. } => text.clone(),
        _ => unreachable!(),
    };
    let is_one_of = |step: &Step, commands: &[&str]| {
        commands.contains(&text_of(step).split(' ').next().unwrap())
    };
    let syncs = tested.iter().any(|it| is_one_of(it, &["fsync", "fdatasync", "sync", "mmapwrite"]));
    let (mut steps, mut has_operation) = (set_up, false);
    for step in tested {
        let label = text_of(&step);
        let creates = label.contains("O_CREAT") || label.contains("O_TRUNC");
        if creates || !is_one_of(&step, &["open", "opendir", "close"]) {
            has_operation = true;
            steps.push(Step::Checkpoint { label, may_tear: is_one_of(&step, &["mmapwrite"]) });
            steps.extend(syncs.then_some(Step::Unsynced));
        }
        steps.push(step);
    }
    let text = lines.join(random.choice(["\n", " \r\n"]).unwrap());
    (text, if has_operation { steps } else { Vec::new() })
}

#[test]
fn a_file_gives_the_steps_that_it_was_written_from() {
    let mut random = Rng::with_seed(1);
    for _ in 0..300 {
        let (text, expected) = random_file(&mut random);
        assert!(is_one(&text));
        match parse(&text) {
            Ok(steps) => assert_eq!(steps, expected, "{text}"),
            Err(error) => assert!(expected.is_empty(), "{error:#} in {text}"),
        }
    }
}

#[test]
fn a_damaged_file_gives_an_error_or_steps_that_stay_within_their_limits() {
    let insertions = [
        "",
        " ",
        "\n",
        "|",
        "-",
        "/",
        "/../",
        "0x",
        "ä",
        "\u{2003}",
        "\n# define\n",
        "\nmark\n",
        "9223372036854775807",
        "99999999999999999999999999999999999999999",
    ];
    let (mut random, mut errors) = (Rng::with_seed(2), 0);
    for _ in 0..1000 {
        let mut text = Vec::from_iter(random_file(&mut random).0.chars().take(400));
        for _ in 0..random.usize(..3) {
            let start = random.usize(..=text.len());
            let end = text.len().min(start + random.usize(..4));
            text.splice(start..end, random.choice(insertions).unwrap().chars());
        }
        let text = String::from_iter(text);
        let steps = parse(&text).unwrap_or_else(|error| {
            let error = format!("{error:#}");
            assert!(error.starts_with("line ") || error.contains("no operation"), "{error}");
            errors += 1;
            Vec::new()
        });
        for step in steps {
            let Step::Call { path, call, .. } = step else { continue };
            let other = match call {
                Call::Link { to } | Call::Symlink { to } | Call::Rename { to } => to,
                Call::Write { offset, bytes, .. } => {
                    assert!(bytes <= 64 << 20 && offset.checked_add(bytes).is_some(), "{text}");
                    String::new()
                }
                _ => String::new(),
            };
            for path in [path, other] {
                assert!(!path.starts_with('/') && path.split('/').all(|it| it != ".."), "{text}");
            }
        }
    }
    assert!((300..900).contains(&errors), "{errors} errors");
}

#[test]
fn a_name_for_two_paths_and_a_sign_within_a_number_are_refused() {
    let error = parse("# define\nA/BC\nAB/C\n# run\nunlink ABC\n").unwrap_err();
    assert!(format!("{error:#}").contains("several paths"), "{error:#}");
    assert!(["0x-1", "--1", "-", "08", ""].iter().all(|text| number(text).is_err()));
}
