//! Ways to make a [`Side`] out of one call.

use std::{
    ops::Range,
    sync::{Barrier, Mutex, MutexGuard, PoisonError},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow};
use tokio::runtime::{Builder, Runtime};

use crate::{
    measure::{Series, Side},
    statistics::quantile,
};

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
    Side::new(name, callers, move |steps| take_steps(runtime, callers, steps, call))
}

fn take_steps<Fut>(
    runtime: &Runtime,
    callers: usize,
    steps: Range<usize>,
    call: impl Fn(usize) -> Fut + Copy + Send + 'static,
) -> Result<Duration>
where
    Fut: Future<Output = Result<()>> + Send,
{
    let walk = move |caller, steps: Range<usize>| async move {
        for step in steps {
            call(step * callers + caller).await?;
        }
        anyhow::Ok(())
    };
    // A task starts and joins them, so that no third thread competes with the workers.
    runtime.block_on(runtime.spawn(async move {
        let started = Instant::now();
        let spawned: Vec<_> =
            (0..callers).map(|caller| tokio::spawn(walk(caller, steps.clone()))).collect();
        for caller in spawned {
            caller.await??;
        }
        Ok(started.elapsed())
    }))?
}

/// The time of each call of one side, turn by turn.
#[derive(Debug, Default)]
pub struct Latencies(Mutex<Vec<Vec<f64>>>);

impl Latencies {
    /// Like [`tasks`], and times each call.
    pub fn tasks<'a, Fut>(
        &'static self,
        name: impl Into<String>,
        runtime: &'a Runtime,
        callers: usize,
        call: impl Fn(usize) -> Fut + Copy + Send + 'static,
    ) -> Side<'a>
    where
        Fut: Future<Output = Result<()>> + Send,
    {
        let timed = move |number| async move {
            let started = Instant::now();
            call(number).await?;
            let nanos = started.elapsed().as_nanos() as f64;
            self.turns().last_mut().context("no turn has begun")?.push(nanos);
            Ok(())
        };
        Side::new(name, callers, move |steps| {
            self.turns().push(Vec::with_capacity(steps.len() * callers));
            take_steps(runtime, callers, steps, timed)
        })
    }

    /// The side's `series`, with a percentile of each round's calls in place of their mean.
    pub fn percentile(&self, series: &Series, percent: u8) -> Series {
        let mut turns = self.turns();
        let warm_up = turns.len() - series.nanos.len();
        let rounds = turns[warm_up..].iter_mut();
        Series {
            name: format!("{}, p{percent}", series.name),
            nanos: rounds.map(|calls| quantile(calls, f64::from(percent) / 100.0)).collect(),
            ..series.clone()
        }
    }

    fn turns(&self) -> MutexGuard<'_, Vec<Vec<f64>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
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
