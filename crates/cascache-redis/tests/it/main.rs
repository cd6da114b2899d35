//! Tests on real servers, which each test starts on loopback.

mod access;
mod acknowledgements;
mod checking;
mod clearing;
mod commands;
mod conformance;
mod connecting;
mod credentials;
mod deployments;
mod derived;
mod entries;
mod faults;
mod healing;
mod inputs;
mod leases;
mod merging;
mod neighbours;
mod prefixes;
mod replicas;
mod runtimes;
mod servers;
mod staleness;
mod statics;
#[cfg(feature = "tls")]
mod tls;
mod waiting;
