//! Reading rows of text.

use cascache_core::Error;

use super::statement::Texts;

pub(crate) fn fields<const N: usize>(row: Texts) -> Result<[Option<String>; N], Error> {
    row.try_into().map_err(|_| malformed())
}

/// The columns of the first row.
pub(crate) fn first_row<const N: usize>(rows: Vec<Texts>) -> Result<[Option<String>; N], Error> {
    fields(rows.into_iter().next().unwrap_or_default())
}

pub(crate) fn number(text: Option<String>) -> Result<u64, Error> {
    text.and_then(|text| text.parse().ok()).ok_or_else(malformed)
}

pub(crate) fn is_true(text: &Option<String>) -> bool {
    matches!(text.as_deref(), Some("1" | "t"))
}

pub(crate) fn malformed() -> Error {
    let message = "the change log's tables hold something that cascache did not write: \
                   pick another table_prefix if their names are taken";
    Error::config(message)
}
