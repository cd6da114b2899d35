//! Reads the parts that every kind of URL has.

use cascache_core::Error;
use percent_encoding::percent_decode_str;
use url::Url;

pub(super) const ESCAPE: &str = "percent-encode any / ? # or @ in the password";

/// The query's names and values. `Url::query_pairs` reads it as a web form, where `+` is a space.
pub(super) fn parameters(url: &Url) -> Result<Vec<(String, String)>, Error> {
    let parameter = |pair: &str| {
        let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
        Ok((decoded(name)?.unwrap_or_default(), decoded(value)?.unwrap_or_default()))
    };
    let pairs = url.query().unwrap_or_default().split('&');
    pairs.filter(|pair| !pair.is_empty()).map(parameter).collect()
}

/// Database 0 needs no `SELECT`, so it counts as none.
pub(super) fn database(text: &str) -> Result<Option<u8>, Error> {
    match text.parse() {
        _ if text.is_empty() => Ok(None),
        Ok(number) => Ok(Some(number).filter(|&number| number != 0)),
        Err(_) => Err(bad(&format!("its database must be a number from 0 to 255; {ESCAPE}"))),
    }
}

pub(super) fn login(url: &Url) -> Result<(Option<String>, Option<String>), Error> {
    Ok((decoded(url.username())?, decoded(url.password().unwrap_or(""))?))
}

pub(super) fn decoded(text: &str) -> Result<Option<String>, Error> {
    let text = percent_decode_str(text).decode_utf8();
    let text = text.map_err(|_| bad("its user, password, path or query is not UTF-8"))?;
    Ok((!text.is_empty()).then(|| text.into_owned()))
}

pub(super) fn bad(why: &str) -> Error {
    Error::config(format!("the Redis URL is unusable: {why}"))
}
