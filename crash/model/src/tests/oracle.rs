//! The models against brute force: after every event, each subset of the writes
//! so far is held against the rules, as `docs/reference/crash/models.md` words them.

use fastrand::Rng;

use super::*;

#[derive(Clone, Debug)]
enum Step {
    Store { address: u64, data: Vec<u8>, is_nt: bool },
    Flush(u64, Flush),
    Fence(Fence),
    Write(u64, Vec<u8>),
    Sync(Vec<u64>),
    Checkpoint,
    Msync(Span),
    UntracedWrite(u64, Vec<u8>),
    Length(u64),
}

/// Each step with its thread.
type Trace = [(u32, Step)];

/// The stores of the traces end before this address.
const FILE_BYTES: u64 = 256;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Origin {
    Cached,
    NonTemporal,
    Untraced,
    Disk,
}

/// What persists as a whole.
struct Atom {
    step: usize,
    medium: Medium,
    address: u64,
    data: Vec<u8>,
    origin: Origin,
}

impl Step {
    fn is_untraced(&self) -> bool {
        matches!(self, Self::UntracedWrite(..) | Self::Length(_))
    }

    fn is_fence(&self) -> bool {
        matches!(self, Self::Fence(_) | Self::Msync(_))
    }
}

impl Atom {
    fn unit(&self) -> (Medium, u64) {
        (self.medium, self.address / [64, 512][self.medium as usize])
    }
}

fn random_pm_step(random: &mut Rng) -> Step {
    let line = 64 * random.u64(..3);
    match random.u8(..14) {
        0..=6 => {
            let (offset, len) = [(0, 8), (0, 1), (8, 8), (4, 8), (60, 8)][random.usize(..5)];
            let data = vec![random.u8(..4); len];
            Step::Store { address: line + offset, data, is_nt: random.u8(..3) == 0 }
        }
        7..=9 => Step::Flush(
            line + 5,
            [Flush::Clwb, Flush::Clflushopt, Flush::Clflush][random.usize(..3)],
        ),
        10..=12 => Step::Fence(
            [Fence::Sfence, Fence::Locked, Fence::Mfence, Fence::Wbinvd][random.usize(..4)],
        ),
        _ => Step::Checkpoint,
    }
}

/// A guest has one thread, and a disk.
fn random_guest_trace(random: &mut Rng) -> Vec<(u32, Step)> {
    let mut writes = 0;
    let step = |_| match random.u8(..16) {
        0 => {
            writes += 1;
            Step::Write(512 * random.u64(..2), vec![random.u8(..4); 512 * random.usize(1..3)])
        }
        1 => Step::Sync((0..writes).filter(|_| random.bool()).collect()),
        _ => random_pm_step(random),
    };
    (0..9).map(step).map(|step| (0, step)).collect()
}

/// A program has threads, `msync`, and a file that others write to, cut and extend.
fn random_program_trace(random: &mut Rng) -> Vec<(u32, Step)> {
    let mut trace = vec![(0, Step::Length(FILE_BYTES))];
    let mut has_stored = false;
    while trace.len() < 11 {
        let address = random.u64(..192);
        // Untraced changes with no store between them are one, so these come in a row.
        let changes = match random.u8(..12) {
            0 if has_stored => random.usize(1..3),
            _ => 0,
        };
        for _ in 0..changes {
            has_stored = false;
            if random.u8(..3) == 0 {
                trace.extend([(0, Step::Length(address)), (0, Step::Length(FILE_BYTES))]);
            } else {
                let data = vec![random.u8(..4); random.usize(1..64)];
                trace.push((0, Step::UntracedWrite(random.u64(..192), data)));
            }
        }
        let step = match random.u8(..12) {
            0 => Step::Msync(Span::new(address, random.u64(..100))),
            _ => random_pm_step(random),
        };
        has_stored |= matches!(step, Step::Store { .. });
        trace.push((random.u32(1..3), step));
    }
    trace
}

fn event(step: &Step) -> Event<'_> {
    match step {
        Step::Store { address, data, is_nt } => {
            Event::Store { address: *address, data, non_temporal: *is_nt }
        }
        Step::Flush(address, kind) => Event::Flush { address: *address, kind: *kind },
        Step::Fence(kind) => Event::Fence(*kind),
        Step::Write(address, data) => Event::DiskWrite { address: *address, data },
        Step::Sync(writes) => Event::DiskSync { writes, is_flush: true },
        Step::Checkpoint => Event::Mark(Mark::Checkpoint(1)),
        Step::Msync(span) => Event::Msync(*span),
        Step::UntracedWrite(address, data) => {
            Event::Contents { medium: Medium::Pm, address: *address, data }
        }
        Step::Length(bytes) => Event::Length(*bytes),
    }
}

fn atoms(trace: &Trace) -> Vec<Atom> {
    let mut atoms = Vec::<Atom>::new();
    let zeroes = [0; FILE_BYTES as usize];
    for (step, (_, what)) in trace.iter().enumerate() {
        let (start, data, origin, size) = match what {
            Step::Store { address, data, is_nt: false } => (*address, &data[..], Origin::Cached, 8),
            Step::Store { address, data, .. } => (*address, &data[..], Origin::NonTemporal, 8),
            Step::Write(address, data) => (*address, &data[..], Origin::Disk, 512),
            Step::UntracedWrite(address, data) => (*address, &data[..], Origin::Untraced, 64),
            Step::Length(end) => (*end, &zeroes[*end as usize..], Origin::Untraced, 64),
            _ => continue,
        };
        let medium = if origin == Origin::Disk { Medium::Disk } else { Medium::Pm };
        for (address, &byte) in (start..).zip(data) {
            if address == start || address % size == 0 {
                atoms.push(Atom { step, medium, address, data: Vec::new(), origin });
            }
            atoms.last_mut().unwrap().data.push(byte);
        }
    }
    atoms
}

/// Whether the steps of `trace` guarantee an atom by themselves.
fn is_guaranteed(atom: &Atom, trace: &Trace) -> bool {
    let is_fenced_after = |at: usize| {
        trace[at..].iter().any(|(thread, step)| *thread == trace[at].0 && step.is_fence())
    };
    let is_write = |(_, step): &&(u32, Step)| matches!(step, Step::Write(..));
    let number = trace[..atom.step].iter().filter(is_write).count();
    let line = Span::new(64 * atom.unit().1, 64);
    let guarantees = |at: usize| match (&trace[at].1, atom.medium) {
        (Step::Sync(writes), Medium::Disk) => writes.contains(&(number as u64)),
        (Step::Fence(kind), Medium::Pm) => *kind == Fence::Wbinvd,
        (Step::Msync(span), Medium::Pm) => span.overlaps(line),
        (Step::Flush(address, kind), Medium::Pm) => {
            address / 64 == atom.unit().1 && (*kind == Flush::Clflush || is_fenced_after(at))
        }
        _ => false,
    };
    atom.origin == Origin::Untraced
        || (atom.origin == Origin::NonTemporal && is_fenced_after(atom.step))
        || (atom.step..trace.len()).any(guarantees)
}

/// `is_forced` says of each atom whether it, or a later one of its line or sector, is guaranteed.
fn is_possible(
    model: Model,
    trace: &Trace,
    atoms: &[Atom],
    is_forced: &[bool],
    has: impl Fn(usize) -> bool,
) -> bool {
    let all = || 0..atoms.len();
    let later_in_unit =
        |at: usize| (at..atoms.len()).filter(move |&other| atoms[other].unit() == atoms[at].unit());
    // A sector that has a write has, in effect, the earlier ones too.
    if !all().all(|at| has(at) || !(is_forced[at] || later_in_unit(at).any(&has))) {
        return false;
    }
    let is_cached = |at: usize| atoms[at].origin == Origin::Cached;
    let waits = |(_, step): &(u32, Step)| {
        step.is_fence()
            || step.is_untraced()
            || matches!(step, Step::Flush(_, Flush::Clflush) | Step::Checkpoint)
    };
    let executed = trace.iter().rposition(waits).unwrap_or(0);
    let mut cuts = all().filter(|&at| atoms[at].step >= executed).chain([atoms.len()]);
    let is_evicted = |at: usize| {
        all()
            .any(|other| atoms[other].unit() == atoms[at].unit() && has(other) && !is_forced[other])
    };
    let fits = |cut: usize, at: usize| match model {
        Model::Px86 => true,
        Model::Suvi if at < cut => has(at) || !is_evicted(at),
        Model::Suvi => !has(at),
        Model::Eadr => has(at) == (at < cut),
    };
    cuts.any(|cut| all().filter(|&at| is_cached(at)).all(|at| fits(cut, at)))
}

fn brute_force(model: Model, trace: &Trace) -> BTreeSet<Digest> {
    let atoms = atoms(trace);
    let is_forced = Vec::from_iter(atoms.iter().enumerate().map(|(at, atom)| {
        atoms[at..].iter().any(|later| later.unit() == atom.unit() && is_guaranteed(later, trace))
    }));
    let open = Vec::from_iter((0..atoms.len()).filter(|&at| !is_forced[at]));
    let mut digests = BTreeSet::new();
    for subset in 0..1u32 << open.len() {
        let mut has = is_forced.clone();
        for (bit, &at) in open.iter().enumerate() {
            has[at] = subset >> bit & 1 == 1;
        }
        if is_possible(model, trace, &atoms, &is_forced, |at| has[at]) {
            let mut image = Image::default();
            if trace.iter().any(|(_, step)| matches!(step, Step::Length(_))) {
                image.apply(Event::Length(FILE_BYTES));
            }
            for (atom, _) in atoms.iter().zip(has).filter(|(_, has)| *has) {
                image.write(atom.medium, atom.address, &atom.data);
            }
            digests.insert(image.digest());
        }
    }
    digests
}

fn check(model: Model, random_trace: fn(&mut Rng) -> Vec<(u32, Step)>) {
    let (mut random, mut images) = (Rng::with_seed(model as u64), 0);
    let traces = std::iter::repeat_with(|| random_trace(&mut random));
    let is_small = |trace: &Vec<_>| {
        atoms(trace).iter().filter(|atom| atom.origin != Origin::Untraced).count() <= 8
    };
    for mut trace in traces.filter(is_small).take(1000) {
        let events = trace.iter().map(|(thread, step)| (*thread, event(step)));
        let points = points_of_threads(model, events);
        let found = |points: &[FailurePoint], search: Search| {
            let choices = points.iter().flat_map(|point| point.select(&search).images);
            BTreeSet::from_iter(choices.map(|choice| choice.digest()))
        };
        let is_untraced = |at: usize| trace.get(at).is_some_and(|(_, step)| step.is_untraced());
        // No crash comes within a row of untraced changes, or before the file exists.
        let may_crash = |&end: &usize| !is_untraced(end) || (end > 0 && !is_untraced(end - 1));
        let moments = (0..=trace.len()).filter(may_crash);
        let expected = moments.flat_map(|end| brute_force(model, &trace[..end])).collect();
        assert_eq!(found(&points, exhaustive()), expected, "{trace:?}");
        let read = LineSet::from_iter([0, 128]);
        for search in
            [whole_runs(), Search::exhaustive(5, 1), Search { read: Some(&read), ..exhaustive() }]
        {
            assert!(found(&points, search).is_subset(&expected), "{trace:?}");
        }
        trace.push((0, Step::Checkpoint));
        let finals = found(&points[points.len() - 1..], exhaustive());
        assert_eq!(finals, brute_force(model, &trace), "final states of {trace:?}");
        images += expected.len();
    }
    assert!(images > 4000, "the traces are too dull: {images} images");
}

#[test]
fn px86_matches_brute_force() {
    check(Model::Px86, random_guest_trace);
    check(Model::Px86, random_program_trace);
}

#[test]
fn suvi_matches_brute_force() {
    check(Model::Suvi, random_guest_trace);
    check(Model::Suvi, random_program_trace);
}

#[test]
fn eadr_matches_brute_force() {
    check(Model::Eadr, random_guest_trace);
    check(Model::Eadr, random_program_trace);
}
