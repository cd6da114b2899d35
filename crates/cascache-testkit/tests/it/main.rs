//! Tests of the testkit itself.

mod conforming;
