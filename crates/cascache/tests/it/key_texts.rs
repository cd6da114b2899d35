//! The text of each key, which is stored data.

use std::{collections::HashMap, fmt::Debug, sync::Arc};

use cascache::{Key, KeyText, TupleKey, core::Bytes};
use fastrand::Rng;

#[track_caller]
fn assert_text<K: Key + ?Sized>(key: &K, text: &str) {
    assert_eq!(&*key.key_text(), text);
}

#[test]
fn integers_are_decimal_and_strings_are_themselves() {
    assert_text(&0_u8, "0");
    assert_text(&-42_i32, "-42");
    assert_text(&42_usize, "42");
    assert_text(&u64::MAX, "18446744073709551615");
    assert_text(&u128::MAX, "340282366920938463463374607431768211455");
    assert_text(&i128::MIN, "-170141183460469231731687303715884105728");
    assert_text(&(), "()");
    let text = r"é:b\c";
    assert_text(text, text);
    assert_text(&text.to_owned(), text);
    assert_text(&Box::<str>::from(text), text);
    assert_text(&Arc::<str>::from(text), text);
}

#[test]
fn booleans_are_words_and_byte_strings_are_hexadecimal() {
    assert_text(&(true, false), "true:false");
    let bytes = [0x00, 0x0f, b':', 0xff];
    assert_text(&bytes, "000f3aff");
    assert_text(&bytes[..], "000f3aff");
    assert_text(&(bytes.to_vec(), Bytes::copy_from_slice(&bytes)), "000f3aff:000f3aff");
    assert_text(&(Box::<[u8]>::from(bytes), Arc::<[u8]>::from(bytes)), "000f3aff:000f3aff");
    for len in 0..26 {
        assert_text(&vec![0xa1_u8; len], &"a1".repeat(len));
    }
}

#[test]
fn borrowed_parts_are_spelled_as_their_tuple_is() {
    let owned = ("a:b".to_owned(), 7_u8, vec![1_u8], true);
    let key: TupleKey<(String, u8, Vec<u8>, bool)> = ("a:b", &7, &[1][..], &true).into();
    assert_text(&key, &owned.key_text());
    assert_text(&key, r"a\:b:7:01:true");
}

#[cfg(feature = "uuid")]
#[test]
fn a_uuid_is_in_lower_case_with_hyphens() {
    let id = uuid::Uuid::from_u128(0x0123ABCD_00EF_4000_8000_00000000FEED);
    assert_text(&id, "0123abcd-00ef-4000-8000-00000000feed");
    assert_text(&(id, id), &format!("{id}:{id}"));
}

#[test]
fn a_tuple_joins_its_parts_and_escapes_them() {
    let text = str::to_owned;
    assert_text(&(7, text("ada")), "7:ada");
    assert_text(&(text("a:b"), text(r"c\d")), r"a\:b:c\\d");
    assert_text(&(text(""), text("")), ":");
    assert_text(&((1, 2), 3), r"1\:2:3");
    assert_text(&(1, (text(":"), ())), r"1:\\\:\:()");
    assert_text(&(1, 2, 3, 4, 5, -6), "1:2:3:4:5:-6");
    for len in 38..48 {
        let long = "x".repeat(len);
        assert_text(&(long.clone(), text("é:")), &format!(r"{long}:é\:"));
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Account {
    Id(u8),
    Named { org: u8, name: String },
}

impl Key for Account {
    fn key_text(&self) -> KeyText<'_> {
        match self {
            Self::Id(id) => KeyText::join(&["id".into(), id.key_text()]),
            Self::Named { org, name } => {
                KeyText::join(&["name".into(), org.key_text(), name.key_text()])
            }
        }
    }
}

#[test]
fn joined_fields_are_spelled_as_a_tuple_is() {
    assert_text(&Account::Id(7), "id:7");
    assert_text(&Account::Named { org: 7, name: "a:b".into() }, r"name:7:a\:b");
}

/// Short and of few letters, so that keys which a careless join would confuse do come up.
fn word(rng: &mut Rng) -> String {
    let pieces = [":", "\\", "1", "é", "xxxxxxxxxxxxxxxxxxxxx"];
    (0..rng.usize(..4)).map(|_| pieces[rng.usize(..pieces.len())]).collect()
}

fn assert_distinct<K: Key + Clone + Debug>(draw: impl Fn(&mut Rng) -> K) {
    let (mut rng, mut owners) = (Rng::with_seed(13), HashMap::new());
    for _ in 0..10_000 {
        let key = draw(&mut rng);
        let owner = owners.entry(key.key_text().to_string()).or_insert_with(|| key.clone());
        assert_eq!(*owner, key, "both are {:?}", key.key_text());
    }
    assert!(owners.len() > 500, "only {} keys were drawn", owners.len());
}

#[test]
fn distinct_keys_never_share_a_text() {
    assert_distinct(|rng| rng.i128(..) >> rng.u32(..128));
    assert_distinct(|rng| (rng.i8(-20..20), rng.u8(..120)));
    assert_distinct(|rng| (word(rng), word(rng)));
    assert_distinct(|rng| (word(rng), rng.u8(..12), word(rng)));
    assert_distinct(|rng| ((word(rng), word(rng)), word(rng)));
    assert_distinct(|rng| (word(rng), (word(rng), ()), word(rng)));
    assert_distinct(|rng| match rng.bool() {
        true => Account::Id(rng.u8(..)),
        false => Account::Named { org: rng.u8(..12), name: word(rng) },
    });
    #[cfg(feature = "uuid")]
    assert_distinct(|rng| uuid::Uuid::from_u128(rng.u128(..) >> rng.u32(..128)));
}
