//! A release's service beside today's on one database, as during a deploy. Run
//! `cargo xtask compat source`.

/// Makes a test of each story on each kind of deployment, or on those that are listed first. A story
/// takes the deployment and two programs, and is played with the release as either.
macro_rules! stories {
    (@test $story:ident [$($kind:ident),+]) => {
        mod $story {$(
            #[test]
            fn $kind() {
                for [first, second] in crate::both_ways() {
                    println!("the first is {first:?}");
                    super::$story(&crate::Deployment::$kind(), &first, &second);
                }
            }
        )+}
    };
    ($($story:ident),+ $(,)?) => {
        stories!([
            migrated_postgres, upgraded_postgres, upgraded_sqlite, current_postgres, current_sqlite
        ]: $($story),+);
    };
    ($kinds:tt: $($story:ident),+ $(,)?) => {
        $(stories!(@test $story $kinds);)+
    };
}

mod cursors;
mod deployment;
mod entries;
mod locks;
mod log;
mod reads;
mod watches;

use std::{env, path::PathBuf};

use self::deployment::Deployment;

/// The release's service program.
fn released() -> PathBuf {
    let program = env::var_os("CASCACHE_RELEASED_SERVICE");
    program.expect("run these tests with `cargo xtask compat source`").into()
}

/// Today's service program.
fn today() -> PathBuf {
    env!("CARGO_BIN_EXE_cascache-service").into()
}

fn both_ways() -> [[PathBuf; 2]; 2] {
    [[released(), today()], [today(), released()]]
}
