//! Measures the table of serde features in this crate's README.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::fixtures::{User, ada, decode, encode, serde_codecs};

/// The row for writing `written` and hoping to read `wanted`.
fn change<A, B>(case: &str, written: A, wanted: B) -> String
where
    A: Serialize + DeserializeOwned + 'static,
    B: Serialize + DeserializeOwned + 'static + std::fmt::Debug,
{
    let formats = serde_codecs().into_iter().zip(serde_codecs::<B>());
    let cells: Vec<_> = formats
        .map(|((_, writer), (_, reader))| {
            match encode(&*writer, &written).map(|bytes| decode(&*reader, &bytes)) {
                Err(_) => "not written",
                Ok(Err(_)) => "not read",
                // Compared as text, because NaN is not equal to itself.
                Ok(Ok(read)) if format!("{read:?}") == format!("{wanted:?}") => "ok",
                Ok(Ok(_)) => "**wrong**",
            }
        })
        .collect();
    assert_eq!(cells[3], cells[4], "{case}: the two CBOR modes share a column");
    format!("| {case} | {} |", cells[..4].join(" | "))
}

fn same<V: Serialize + DeserializeOwned + 'static + std::fmt::Debug + Clone>(
    case: &str,
    value: V,
) -> String {
    change(case, value.clone(), value)
}

macro_rules! shapes {
    ($($item:item)*) => { $(#[derive(Clone, Debug, Serialize, Deserialize)] $item)* };
}

shapes! {
    #[serde(untagged)]
    enum Untagged { Number(u32) }
    #[serde(tag = "type")]
    enum Internal { User { id: u32 } }
    #[serde(tag = "type", content = "value")]
    enum Adjacent { User { id: u32 } }
    struct Flat { #[serde(flatten)] user: User }
    struct Sparse { #[serde(skip_serializing_if = "Option::is_none")] a: Option<u8>, b: u8 }
    #[serde(untagged)]
    enum Huge { Number(u128) }
    struct Ab { a: u8, b: u8 }
    struct Ba { b: u8, a: u8 }
    struct Abc { a: u8, b: u8, #[serde(default)] c: u8 }
    enum OnOff { On, Off }
    enum OffOn { Off, On }
}

#[test]
fn the_documented_table_is_what_the_codecs_do() {
    let measured = [
        same("untagged enum", Untagged::Number(1)),
        same("internally tagged enum", Internal::User { id: 1 }),
        same("adjacently tagged enum", Adjacent::User { id: 1 }),
        same("`flatten`", Flat { user: ada() }),
        same("`skip_serializing_if`", Sparse { a: None, b: 1 }),
        same("`Some(None)`", Some(None::<u8>)),
        same("`Some(())`", Some(())),
        same("NaN", f64::NAN),
        same("infinity", f64::INFINITY),
        same("`Some(f64::INFINITY)`", Some(f64::INFINITY)),
        same("`u128`", u128::MAX),
        same("`u128` in an untagged enum", Huge::Number(u128::MAX)),
        same("map with tuple keys", BTreeMap::from([((1, 2), 3)])),
        change("fields reordered", Ab { a: 1, b: 2 }, Ba { b: 2, a: 1 }),
        change("field added with `default`", Ab { a: 1, b: 2 }, Abc { a: 1, b: 2, c: 0 }),
        change("field removed", Abc { a: 1, b: 2, c: 3 }, Ab { a: 1, b: 2 }),
        change("variants reordered", OnOff::On, OffOn::On),
        change("`u32` changed to `i32`", 2u32, 2i32),
    ];
    let page = concat!(env!("CARGO_MANIFEST_DIR"), "/README.md");
    let page = std::fs::read_to_string(page).unwrap();
    let table = page.lines().skip_while(|line| !line.starts_with("| case |")).skip(2);
    let documented: Vec<_> = table.take_while(|line| line.starts_with('|')).collect();
    assert!(documented == measured, "the table should read:\n{}", measured.join("\n"));
}
