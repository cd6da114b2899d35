//! Runs the suite on the provider of `docs/writing-a-provider.md`; a doctest only compiles it.

include!(concat!(env!("OUT_DIR"), "/provider.rs"));
