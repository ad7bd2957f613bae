use iced_x86::{Encoder, InstructionInfoFactory};

use crate::*;

const START: u64 = 0x40_0000;

fn bytes(hex: &str) -> Vec<u8> {
    let hex = hex.replace(' ', "");
    (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap()).collect()
}

fn action(hex: &str) -> Action {
    Action::of(&decode(&bytes(hex), START), &mut InstructionInfoFactory::new())
}

fn window(hex: &str, length: u64, site: usize, taken: &[u64]) -> Option<std::ops::Range<usize>> {
    let is_traced = |it: &_, action: Action| action.is_traced(it, false, false);
    let is_free = |address| !taken.contains(&(address - START));
    Function::new(START, bytes(hex), length).window(
        site,
        &mut InstructionInfoFactory::new(),
        is_free,
        is_traced,
    )
}

#[test]
fn instructions_are_told_apart() {
    let store = Access { bytes: 8, stores: true, ..Access::default() };
    let locked = Access { loads: true, is_locked: true, ..store };
    for (hex, expected) in [
        ("488937", store),
        ("480fc337", Access { is_non_temporal: true, ..store }),
        ("488737", locked),
        ("f0480fb137", Access { is_conditional: true, ..locked }),
        ("62f17f497f07", Access { bytes: 64, is_masked: true, ..store }),
        ("c4e2758e07", Access { bytes: 32, is_masked: true, ..store }),
        ("ff37", Access { loads: true, stores: false, ..store }),
    ] {
        assert_eq!(action(hex), Action::Access(expected), "{hex}");
    }
    for (hex, expected) in [
        ("488d07", Action::Nothing),
        ("0f1808", Action::Nothing),
        ("6448890425f8ffffff", Action::Nothing),
        ("f048830c2400", Action::Fence(pmbench_trace::Fence::Locked)),
        (
            "f348ab",
            Action::Text(Text { kind: TextKind::Store, bytes: 8, repeat: Repeat::WhileEqual }),
        ),
        ("62f27d49a0048f", Action::Scattered),
        ("0fae07", Action::Untraceable),
    ] {
        assert_eq!(action(hex), expected, "{hex}");
    }
}

#[test]
fn a_jump_never_covers_a_known_entry() {
    // A store, `ret`, and padding or the next function.
    assert_eq!(window("488937 c3 90", 4, 0, &[]), Some(0..3));
    assert_eq!(window("488937 c3 55", 4, 0, &[]), None);
    // Two moves, a store, and a loop just after it.
    let looping = "4889f0 4889f0 488937 ffc8 75fc c3";
    assert_eq!(window(looping, 14, 2, &[]), Some(1..3));
    assert_eq!(window(looping, 14, 2, &[3]), None);
    // It goes on to the next store, and avoids a call.
    assert_eq!(window("488937 4889f0 488907 4889f0 c3", 13, 0, &[]), Some(0..3));
    assert_eq!(window("4889f0 488937 e800010000 c3", 12, 1, &[]), Some(0..2));
}

/// The short jumps must reach, and each operand must have an encoding, wherever the hooks are.
#[test]
fn the_longest_stand_ins_can_be_built() {
    let far = 0x7f00_0000_0000;
    let hooks = Hooks { check_load: far, check_store: far, before: far, after: far, buffers: -256 };
    for hex in [
        "62f17f497f84f7ffffff7f",
        "f0488184f7ffffff7fffffff7f",
        "ff94f7ffffff7f",
        "48a30011223344550000",
        "678907",
        "f0ff0500000000",
    ] {
        let function = Function::around(&decode(&bytes(hex), START), &bytes(hex));
        let (site, resolve) = (&mut |_, _| 1, &|address| address);
        let mut plan = Plan {
            function: &function,
            moved: 0..1,
            address: 2 * START,
            hooks,
            is_detailed: true,
            has_locks: true,
            site,
            resolve,
        };
        let built = plan.build(&mut Encoder::new(64), &mut InstructionInfoFactory::new());
        assert_eq!(built.expect(hex).starts, [(START, 2 * START)]);
    }
}
