//! Plays the ways in which a cache goes stale, against a plain cache and against cascache.
//!
//! ```sh
//! cargo run --example demo                  # one process, no server
//! cargo run --example demo -- --redis URL   # act one on two replicas, each with its own connection
//! ```

mod commit;
mod race;
mod replica;
mod strict;
mod users;

use std::process::ExitCode;

use cascache::BoxError;

const OLD: &str = "old@example.com";
const NEW: &str = "new@example.com";

async fn run(args: &[String]) -> Result<(), BoxError> {
    let (redis, reader, writer) = match args {
        [] => (None, "One task", "Another task"),
        [flag, url] if flag == "--redis" => (Some(url.as_str()), "Replica A", "Replica B"),
        _ => return Err("usage: cargo run --example demo [-- --redis URL]".into()),
    };
    let served = race::play(redis).await?;
    println!("Act one: a slow load\n");
    println!("1. {reader} misses and reads {OLD} from the database, slowly.");
    println!("2. {writer} commits {NEW} and invalidates the key.");
    println!("3. The slow load ends and offers {OLD} to the cache.");
    println!("4. The next read gets:");
    show(served);

    let served = commit::play().await?;
    println!("Act two: nobody calls invalidate\n");
    println!("1. Both caches hold two rows of a SQLite table. cascache watches that table.");
    println!("2. A writer commits {NEW} to the first row, and stops. The next read gets:");
    show(served.after_the_stop);
    let lag = served.lag.as_millis();
    println!("3. Another connection updates the second row. {lag} ms later a read gets:");
    show(served.after_the_update);

    let served = strict::play().await?;
    println!("Act three: strict reads\n");
    println!("1. Both caches hold the two rows again. cascache now has source.strict().");
    println!("2. Another connection updates the first row. The very next read gets:");
    show(served.changed);
    let place = if served.other_row_hits { "memory" } else { "the table" };
    println!("3. The second row has not changed, and cascache serves it from {place}.");
    Ok(())
}

fn show(served: [String; 2]) {
    println!();
    for (cache, value) in ["plain cache", "cascache"].into_iter().zip(served) {
        let verdict = if value == NEW { "current" } else { "STALE until its TTL ends" };
        println!("   {cache:<12} {value}  {verdict}");
    }
    println!();
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let args = std::env::args_os().skip(1).map(|arg| arg.to_string_lossy().into_owned());
    let Err(error) = run(&args.collect::<Vec<_>>()).await else { return ExitCode::SUCCESS };
    eprintln!("error: {error}");
    ExitCode::FAILURE
}
