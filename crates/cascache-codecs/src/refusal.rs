//! The errors that codecs return. They reach logs, so none may quote the data.

use std::borrow::Cow;

use cascache_core::{BoxError, Error, ErrorKind};

/// A value or a payload that the codec cannot handle. It has no source, because the errors of
/// codec libraries quote their input.
pub(crate) fn refused(message: impl Into<Cow<'static, str>>) -> BoxError {
    Error::new(ErrorKind::Codec, message).into()
}

/// Checks a payload's `size` against the `limit` that the method `option` sets.
pub(crate) fn check_size(size: usize, limit: usize, option: &str) -> Result<(), BoxError> {
    if size <= limit {
        return Ok(());
    }
    let message =
        format!("the encoded value is {size} bytes long; the limit ({option}) is {limit}");
    Err(Error::new(ErrorKind::TooLarge, message).into())
}
