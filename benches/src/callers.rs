//! Ways to make a [`Side`] out of one call.

use std::{sync::Barrier, thread, time::Instant};

use anyhow::{Context, Result, anyhow};
use futures_util::future::try_join_all;
use tokio::runtime::{Builder, Runtime};

use crate::measure::Side;

/// A runtime that runs only on the thread which blocks on it.
pub fn one_thread() -> Result<Runtime> {
    Ok(Builder::new_current_thread().enable_all().build()?)
}

/// Callers that are tasks of `runtime`. Each call gets a number of its own, and a caller's numbers
/// are equal modulo `callers`.
pub fn tasks<'a, Fut>(
    name: impl Into<String>,
    runtime: &'a Runtime,
    callers: usize,
    call: impl Fn(usize) -> Fut + Copy + Send + 'static,
) -> Side<'a>
where
    Fut: Future<Output = Result<()>> + Send,
{
    Side::new(name, callers, move |steps| {
        let started = Instant::now();
        let spawned = (0..callers).map(|caller| {
            let steps = steps.clone();
            runtime.spawn(async move {
                for step in steps {
                    call(step * callers + caller).await?;
                }
                anyhow::Ok(())
            })
        });
        runtime.block_on(try_join_all(spawned))?.into_iter().collect::<Result<()>>()?;
        Ok(started.elapsed())
    })
}

/// Callers that have a thread each. They walk the same numbers with different odd strides, so they
/// meet on the same keys without marching in step.
pub fn threads<'a>(
    name: impl Into<String>,
    runtime: &'a Runtime,
    callers: usize,
    call: impl AsyncFn(usize) -> Result<()> + Sync + 'a,
) -> Side<'a> {
    Side::new(name, callers, move |steps| {
        let (barrier, call, steps) = (&Barrier::new(callers), &call, &steps);
        let walk = |stride: usize| async move {
            barrier.wait();
            let started = Instant::now();
            for step in steps.clone() {
                call(step.wrapping_mul(stride)).await?;
            }
            anyhow::Ok(started.elapsed())
        };
        let times = thread::scope(|scope| {
            let spawn = |caller| scope.spawn(move || runtime.block_on(walk(2 * caller + 1)));
            let spawned: Vec<_> = (0..callers).map(spawn).collect();
            let joined = spawned.into_iter().map(|thread| thread.join());
            joined
                .map(|it| it.map_err(|_| anyhow!("a caller panicked"))?)
                .collect::<Result<Vec<_>>>()
        })?;
        times.into_iter().max().context("a side needs a caller")
    })
}
