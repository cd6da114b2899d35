//! Tests on real servers, which each test starts on loopback.

mod access;
mod clearing;
mod commands;
mod conformance;
mod connecting;
mod deployments;
mod entries;
mod faults;
mod healing;
mod inputs;
mod leases;
mod replicas;
mod staleness;
mod waiting;
