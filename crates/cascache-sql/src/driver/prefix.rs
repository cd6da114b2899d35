//! The start of the name of everything that we create.

use cascache_core::Error;

/// With the longest suffix, `_fences_expiry`, a name stays within PostgreSQL's 63 bytes.
const MAX_PREFIX_LEN: usize = 48;

pub(crate) fn check_prefix(prefix: &str) -> Result<(), Error> {
    let is_allowed = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'_';
    let is_identifier = prefix.starts_with(|first: char| first.is_ascii_lowercase())
        && prefix.len() <= MAX_PREFIX_LEN
        && prefix.bytes().all(is_allowed);
    if !is_identifier {
        return Err(Error::config(format!(
            "the table prefix is not a plain name: use 1 to {MAX_PREFIX_LEN} of a-z, 0-9 and _, \
             starting with a letter"
        )));
    }
    if matches!(prefix.split('_').next(), Some("pg" | "sqlite")) {
        return Err(Error::config(
            "table names starting pg_ or sqlite_ are reserved: pick another",
        ));
    }
    Ok(())
}
