//! A stamp's tags and inputs.

use cascache_core::{Fence, Input, Stamp, Tag};

use crate::golden;

fn fence(byte: u8) -> Fence {
    Fence::from_bytes([byte; 16])
}

fn tag() -> Tag {
    Tag::new("org", fence(1))
}

fn input(name: &str) -> Input {
    Input::new(golden::key(name), fence(2))
}

#[test]
fn tags_and_inputs_are_replaced_apart() {
    let stamp = Stamp::new(fence(0)).with_tags([tag()]).with_inputs([input("a")]);
    assert_eq!(stamp, Stamp::new(fence(0)).with_inputs([input("a")]).with_tags([tag()]));

    let other = stamp.clone().with_inputs([input("b")]);
    assert_ne!(other, stamp);
    assert_eq!(
        (other.fence(), other.tags(), other.inputs()),
        (fence(0), &[tag()][..], &[input("b")][..])
    );
    assert_eq!(stamp.with_tags([]).inputs(), [input("a")]);
}

#[test]
fn a_stamp_without_its_inputs_equals_one_that_never_had_any() {
    for plain in [Stamp::new(fence(0)), Stamp::new(fence(0)).with_tags([tag()])] {
        let derived = plain.clone().with_inputs([input("a")]);
        assert_eq!(derived.clone().with_inputs([]), plain);
        assert_eq!(derived.without_inputs(), plain);
        assert_eq!(plain.clone().without_inputs(), plain);
    }
}
