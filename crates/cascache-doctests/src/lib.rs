//! Makes every Rust block of every Markdown page in the repository a doctest. The tests beside it
//! check the pages' links, and run the examples that a doctest can only compile.
//!
//! To check one page: `cargo test -p cascache-doctests --doc getting_started`.

#[cfg(doctest)]
include!(concat!(env!("OUT_DIR"), "/pages.rs"));
