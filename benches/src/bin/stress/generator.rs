//! A replica process: it offers itself its share of the load, and logs every request.

use std::{
    cell::RefCell,
    io::{stdin, stdout},
    rc::Rc,
    thread,
    time::Duration,
};

use anyhow::{Context, Result};
use cascache_benches::{callers::one_thread, leak, zipf::Zipf};
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::{
    sync::mpsc,
    task::{LocalSet, spawn_local, yield_now},
    time::{sleep, timeout},
};

use crate::{
    protocol::{
        LEAD_IN_MILLIS, Load, Log, Order, REPLICAS, Served, Setup, Sighting, now, receive, send,
    },
    service::{PRODUCTS, Service},
};

const TICKS_A_SECOND: u64 = 1000;
const TICK: u64 = 1_000_000_000 / TICKS_A_SECOND;
const WRITE_ONE_IN: u32 = 100;
/// The backlog's bounds. Past either, a request is shed.
const MAX_IN_FLIGHT: usize = 4096;
const MAX_LATE_NANOS: u64 = 1_000_000_000;
const DRAIN: Duration = Duration::from_secs(60);

/// Follows orders until the parent closes the pipe.
pub(crate) fn serve(setup: &Setup) -> Result<()> {
    let (runtime, tasks) = (one_thread()?, LocalSet::new());
    let (orders, mut inbox) = mpsc::channel(1);
    // Read on a thread of its own, so that leases are renewed between turns.
    thread::spawn(move || {
        while let Ok(Some(order)) = receive::<Order>(&mut stdin()) {
            _ = orders.blocking_send(order);
        }
    });
    tasks.block_on(&runtime, async {
        let service = leak(Service::connect(setup).await?);
        warm_up(service, setup.index).await?;
        let (zipf, mut log) = (Zipf::new(PRODUCTS), Log::default());
        loop {
            service.settle(&mut log).await?;
            tokio::task::spawn_blocking(move || send(&mut stdout(), &log)).await??;
            let Some(order) = inbox.recv().await else { return Ok(()) };
            log = offer(service, &zipf, setup.index, &order).await?;
        }
    })
}

/// Caches every product. Each replica starts elsewhere, so that they share the loads.
async fn warm_up(service: &Service, index: u64) -> Result<()> {
    let first = index as usize * PRODUCTS / REPLICAS as usize;
    let read = |id| service.read(id % PRODUCTS, Duration::ZERO);
    let reads = stream::iter(first..first + PRODUCTS).map(read).buffer_unordered(16);
    reads.try_for_each(async |_| Ok(())).await
}

async fn offer(service: &'static Service, zipf: &Zipf, index: u64, order: &Order) -> Result<Log> {
    let Load { rate, millis, load_delay } = order.load;
    let [lead_in, measured] = [LEAD_IN_MILLIS, millis].map(|it| it * TICKS_A_SECOND / 1000);
    let (start, ticks) = (order.start + index * TICK / REPLICAS, lead_in + measured);
    let due_before = |tick: u64| tick * rate / (TICKS_A_SECOND * REPLICAS);
    let mut random = fastrand::Rng::with_seed(order.seed * REPLICAS + index);
    let reads = Vec::with_capacity(due_before(ticks) as usize);
    let log = Rc::new(RefCell::new(Log { reads, ..Log::default() }));
    let in_flight = || Rc::strong_count(&log) - 1;

    let mut alarms = alarms(start, ticks);
    for tick in 0..ticks {
        let due = start + tick * TICK;
        if now() >= due {
            yield_now().await;
        }
        while now() < due {
            alarms.recv().await;
        }
        let is_late = now() - due > MAX_LATE_NANOS;
        let due = (tick >= lead_in).then_some(due);
        for _ in due_before(tick)..due_before(tick + 1) {
            let (id, is_write) = (zipf.pick(&mut random), random.u32(..WRITE_ONE_IN) == 0);
            if is_late || in_flight() >= MAX_IN_FLIGHT {
                log.borrow_mut().shed += 1;
            } else if is_write {
                spawn_local(write(service, id, due, Rc::clone(&log)));
            } else {
                spawn_local(read(service, id, load_delay, due, Rc::clone(&log)));
            }
        }
    }
    let drained = async {
        while in_flight() > 0 {
            sleep(Duration::from_millis(1)).await;
        }
    };
    timeout(DRAIN, drained).await.context("requests are stuck")?;
    Ok(Log { finished: now(), ..log.take() })
}

/// Rings at each tick. tokio's own timers would add up to a millisecond to every latency.
fn alarms(start: u64, ticks: u64) -> mpsc::Receiver<()> {
    let (bell, alarms) = mpsc::channel(1);
    thread::spawn(move || {
        for due in (0..ticks).map(|tick| start + tick * TICK) {
            thread::sleep(Duration::from_nanos(due.saturating_sub(now())));
            _ = bell.try_send(());
        }
    });
    alarms
}

async fn read(
    service: &Service,
    id: usize,
    delay: Duration,
    due: Option<u64>,
    log: Rc<RefCell<Log>>,
) {
    let at = now();
    let outcome = service.read(id, delay).await;
    let (nanos, log) = (due.map(|due| now() - due), &mut *log.borrow_mut());
    match outcome {
        Ok(version) => log.reads.push(served(id, version, at, nanos)),
        Err(error) => fail(log, &error),
    }
}

async fn write(service: &Service, id: usize, due: Option<u64>, log: Rc<RefCell<Log>>) {
    let outcome = service.write(id).await;
    let (at, log) = (now(), &mut *log.borrow_mut());
    match outcome {
        Ok(version) => log.writes.push(served(id, version, at, due.map(|due| at - due))),
        Err(error) => fail(log, &error),
    }
}

fn served(id: usize, version: u32, at: u64, nanos: Option<u64>) -> Served {
    Served { sighting: Sighting { id: id as u32, version, at }, nanos }
}

fn fail(log: &mut Log, error: &anyhow::Error) {
    log.errors += 1;
    log.first_error.get_or_insert_with(|| format!("{error:#}"));
}
