//! Tests on real servers, which each test starts on loopback.

mod conformance;
mod deployments;
