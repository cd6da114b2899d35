//! Makes every Rust block of `README.md` and `docs/*.md` a doctest.
//!
//! To check one page: `cargo test -p cascache-doctests --doc wire_format`.

#[cfg(doctest)]
include!(concat!(env!("OUT_DIR"), "/pages.rs"));
