//! A process that writes once, and stops on the way.

use std::{path::Path, time::Duration};

use anyhow::Result;
use cascache::sql::sqlx;
use cascache_testkit::{Faults, Op, When};

use super::{Args, COMMITTED, Service, Step};

/// Prints `stopped` at `step`, and `committed` if it gets so far.
pub(super) async fn write(args: &Args, step: Step, until: &Path) -> Result<()> {
    let faults = Faults::new(0);
    let store = faults.wrap(args.store().connect().await?);
    let Service { pool, source, rows } = args.open(store).await?;
    let stop_at = async |here| {
        if here == step {
            println!("stopped");
            while !until.exists() {
                tokio::time::sleep(Duration::from_millis(5)).await;
            }
        }
    };
    if let Some(source) = &source {
        source.sync().await?;
    }

    let mut transaction = pool.begin().await?;
    let update = sqlx::query("UPDATE rows SET version = version + 1 WHERE id = $1");
    update.bind(COMMITTED).execute(&mut *transaction).await?;
    stop_at(Step::Updated).await;

    let mut before = faults.pause(Op::Invalidate, When::Before);
    let mut after = faults.pause(Op::Invalidate, When::After);
    let steer = async move {
        before.reached().await;
        stop_at(Step::Invalidating).await;
        before.release();
        after.reached().await;
        stop_at(Step::Invalidated).await;
        after.release();
        std::future::pending().await
    };
    let commit = async {
        let Some(source) = &source else {
            transaction.commit().await?;
            return anyhow::Ok(rows.invalidate(COMMITTED).await?);
        };
        Ok(source.commit_strict(transaction).await?)
    };
    tokio::select! {
        outcome = commit => outcome?,
        never = steer => never,
    }
    println!("committed");
    stop_at(Step::Committed).await;
    Ok(())
}
