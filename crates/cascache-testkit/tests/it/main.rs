//! Tests of the testkit itself.

mod broken;
mod checker;
mod clocks;
mod conforming;
mod faults;
mod leases;
mod memory;
mod memory_source;
mod source_example;
