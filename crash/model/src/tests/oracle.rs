//! The models against brute force: after every event, each subset of the writes
//! so far is held against the rules, as `docs/crash-models.md` words them.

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
}

/// What persists as a whole.
struct Atom {
    step: usize,
    medium: Medium,
    address: u64,
    data: Vec<u8>,
    is_nt: bool,
}

impl Atom {
    fn unit(&self) -> (Medium, u64) {
        (self.medium, self.address / [64, 512][self.medium as usize])
    }
}

fn random_trace(random: &mut Rng) -> Vec<Step> {
    let mut writes = 0;
    let step = |_| match (random.u8(..16), 64 * random.u64(..3)) {
        (0..=6, line) => {
            let (offset, len) = [(0, 8), (0, 1), (8, 8), (4, 8), (60, 8)][random.usize(..5)];
            let data = vec![random.u8(..4); len];
            Step::Store { address: line + offset, data, is_nt: random.u8(..3) == 0 }
        }
        (7..=9, line) => Step::Flush(
            line + 5,
            [Flush::Clwb, Flush::Clflushopt, Flush::Clflush][random.usize(..3)],
        ),
        (10..=12, _) => Step::Fence(
            [Fence::Sfence, Fence::Locked, Fence::Sfence, Fence::Wbinvd][random.usize(..4)],
        ),
        (13, _) => {
            writes += 1;
            Step::Write(512 * random.u64(..2), vec![random.u8(..4); 512 * random.usize(1..3)])
        }
        (14, _) => Step::Sync((0..writes).filter(|_| random.bool()).collect()),
        _ => Step::Checkpoint,
    };
    (0..9).map(step).collect()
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
    }
}

fn atoms(trace: &[Step]) -> Vec<Atom> {
    let mut atoms = Vec::<Atom>::new();
    for (step, what) in trace.iter().enumerate() {
        let (medium, start, data, is_nt, size) = match what {
            Step::Store { address, data, is_nt } => (Medium::Pm, *address, data, *is_nt, 8),
            Step::Write(address, data) => (Medium::Disk, *address, data, false, 512),
            _ => continue,
        };
        for (address, &byte) in (start..).zip(data) {
            if address == start || address % size == 0 {
                atoms.push(Atom { step, medium, address, data: Vec::new(), is_nt });
            }
            atoms.last_mut().unwrap().data.push(byte);
        }
    }
    atoms
}

/// Whether the steps of `trace` guarantee an atom by themselves.
fn is_guaranteed(atom: &Atom, trace: &[Step]) -> bool {
    let fenced = |from: usize| trace[from..].iter().any(|step| matches!(step, Step::Fence(_)));
    let number = trace[..atom.step].iter().filter(|step| matches!(step, Step::Write(..))).count();
    trace.iter().enumerate().skip(atom.step).any(|(at, step)| match (step, atom.medium) {
        (Step::Sync(writes), Medium::Disk) => writes.contains(&(number as u64)),
        (Step::Fence(kind), Medium::Pm) => atom.is_nt || *kind == Fence::Wbinvd,
        (Step::Flush(address, kind), Medium::Pm) => {
            address / 64 == atom.unit().1 && (*kind == Flush::Clflush || fenced(at))
        }
        _ => false,
    })
}

fn is_possible(model: Model, trace: &[Step], atoms: &[Atom], has: impl Fn(usize) -> bool) -> bool {
    let all = || 0..atoms.len();
    let later_in_unit =
        |at: usize| (at..atoms.len()).filter(move |&other| atoms[other].unit() == atoms[at].unit());
    let is_forced = |at: usize| later_in_unit(at).any(|other| is_guaranteed(&atoms[other], trace));
    // A sector that has a write has, in effect, the earlier ones too.
    if !all().all(|at| has(at) || !(is_forced(at) || later_in_unit(at).any(&has))) {
        return false;
    }
    let is_cached = |at: usize| atoms[at].medium == Medium::Pm && !atoms[at].is_nt;
    let waits = |step: &Step| {
        matches!(step, Step::Fence(_) | Step::Flush(_, Flush::Clflush) | Step::Checkpoint)
    };
    let executed = trace.iter().rposition(waits).unwrap_or(0);
    let mut cuts = all().filter(|&at| atoms[at].step >= executed).chain([atoms.len()]);
    let is_evicted = |at: usize| {
        all()
            .any(|other| atoms[other].unit() == atoms[at].unit() && has(other) && !is_forced(other))
    };
    let fits = |cut: usize, at: usize| match model {
        Model::Px86 => true,
        Model::Suvi if at < cut => has(at) || !is_evicted(at),
        Model::Suvi => !has(at),
        Model::Eadr => has(at) == (at < cut),
    };
    cuts.any(|cut| all().filter(|&at| is_cached(at)).all(|at| fits(cut, at)))
}

fn brute_force(model: Model, trace: &[Step]) -> BTreeSet<Digest> {
    let atoms = atoms(trace);
    let subsets = (0..1u32 << atoms.len())
        .filter(|subset| is_possible(model, trace, &atoms, |at| subset >> at & 1 == 1));
    let digest = |subset: u32| {
        let mut image = Image::default();
        for (_, atom) in atoms.iter().enumerate().filter(|(at, _)| subset >> at & 1 == 1) {
            image.write(atom.medium, atom.address, &atom.data);
        }
        image.digest()
    };
    subsets.map(digest).collect()
}

fn check(model: Model) {
    let (mut random, mut images) = (Rng::with_seed(model as u64), 0);
    let traces = std::iter::repeat_with(|| random_trace(&mut random));
    for mut trace in traces.filter(|trace| atoms(trace).len() <= 8).take(1000) {
        let points = points(model, &Vec::from_iter(trace.iter().map(event)));
        let found = |points: &[FailurePoint], search: Search| {
            let choices = points.iter().flat_map(|point| point.select(&search).images);
            BTreeSet::from_iter(choices.map(|choice| choice.digest()))
        };
        let expected =
            (0..=trace.len()).flat_map(|end| brute_force(model, &trace[..end])).collect();
        assert_eq!(found(&points, exhaustive()), expected, "{trace:?}");
        let read = LineSet::from_iter([0, 128]);
        for search in
            [whole_runs(), Search::exhaustive(5, 1), Search { read: Some(&read), ..exhaustive() }]
        {
            assert!(found(&points, search).is_subset(&expected), "{trace:?}");
        }
        trace.push(Step::Checkpoint);
        let finals = found(&points[points.len() - 1..], exhaustive());
        assert_eq!(finals, brute_force(model, &trace), "final states of {trace:?}");
        images += expected.len();
    }
    assert!(images > 5000, "the traces are too dull: {images} images");
}

#[test]
fn px86_matches_brute_force() {
    check(Model::Px86);
}

#[test]
fn suvi_matches_brute_force() {
    check(Model::Suvi);
}

#[test]
fn eadr_matches_brute_force() {
    check(Model::Eadr);
}
