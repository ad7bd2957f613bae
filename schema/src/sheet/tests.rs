use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

#[derive(Debug, PartialEq, Deserialize)]
struct Row {
    run: u32,
    bytes: Option<u64>,
    rate: Option<f64>,
    guest: bool,
    source: String,
}

const OURS: &str =
    "run,bytes,rate,guest,source\n1,3700000000,0.25,true,pmbench\n2,,,false,pmbench\n";

fn read(contents: impl AsRef<[u8]>) -> Result<(Vec<Row>, Option<String>)> {
    let file = tempfile::NamedTempFile::new()?;
    std::fs::write(&file, contents)?;
    let mut sheet = Sheet::open(file.path(), "run")?;
    Ok((sheet.rows(3, |sheet| sheet.parse())?, sheet.remark()))
}

#[test]
fn what_spreadsheets_write_reads_the_same() {
    let german = "\u{feff}sep=;\r\nMessung;;;;\r\nRun; rate ;bytes;guest;source;\r\n\
                  1;0,25;3,7E+09;WAHR;pmbench;\r\n;;;;;\r\n\r\n2;;;FALSCH;pmbench;\r\n;;;;;";
    let wide: Vec<_> = OURS.replace(',', "\t").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let expected = read(OURS).unwrap();
    assert_eq!((expected.0[0].rate, expected.0[1].bytes, &expected.1), (Some(0.25), None, &None));
    for variant in [
        german.into(),
        wide,
        OURS.trim_end().into(),
        OURS.replace('\n', "\r").into(),
        OURS.replace("0.25", "\"0,25\"").into(),
        OURS.replace("000,", "000.0,").replace("true", "True").into(),
    ] {
        assert_eq!(read(&variant).unwrap(), expected, "{}", String::from_utf8_lossy(&variant));
    }
}

#[test]
fn what_is_ambiguous_names_its_line_and_cause() {
    for (ours, theirs, cause) in [
        ("0.25", "17.389.560", "line 2: \"17.389.560\" in the column `rate` has grouped digits"),
        ("3700000000", "\"1,000\"", "may have grouped digits"),
        ("2,,", "2,,\"4,558\"", "line 3: \"4,558\" in the column `rate` has ','"),
        ("0.25", "0,25", "more cells than columns"),
        ("0.25", "NaN", "not a number"),
        ("0.25", "\"0.25", "quote is not closed"),
        ("0.25,true,pmbench", "0.2", "line 2"),
        ("guest", "host", "`guest`"),
        ("run,", "", "no header"),
        ("2,,", "3,,,0,\n4,,,0,\n2,,", "over 3 rows"),
        (
            "0.25",
            &format!("\"{}", "x\n".repeat(1 << 20)),
            "line 2: the row is longer than the limit",
        ),
        ("source", &"a,".repeat(20_000), "the limit is 16384"),
    ] {
        let message = format!("{:#}", read(OURS.replacen(ours, theirs, 1)).unwrap_err());
        assert!(message.contains(cause), "{theirs}: {message}");
    }
}

#[test]
fn a_cut_anywhere_in_the_last_row_is_reported() {
    let text = format!("{OURS}3,4096,0.125,true,pmbench");
    for end in (OURS.len() + 1..text.len()).filter(|&end| !text[..end].ends_with("true,")) {
        let (rows, remark) = read(&text[..end]).unwrap();
        assert_eq!(rows.len(), 2, "{}", &text[..end]);
        assert!(remark.unwrap().contains("(line 4) is cut off"));
    }
    assert!(read(format!("{OURS}3,4096,0.1\n")).unwrap().1.is_some());
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn numbers_keep_every_digit_with_either_mark(rate in proptest::num::f64::NORMAL, bytes: u64, comma: bool) {
        let text = format!("run;bytes;rate;guest;source\n1;{bytes};{rate:e};0;\n");
        let (rows, _) = read(if comma { text.replace('.', ",") } else { text }).unwrap();
        prop_assert_eq!((rows[0].rate, rows[0].bytes), (Some(rate), Some(bytes)));
    }
}
