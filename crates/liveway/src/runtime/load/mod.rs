//! Measuring how busy the machine is, for as long as the policy has a load limit.

mod cpu;
mod linux;
#[cfg(test)]
mod tests;

use std::sync::{Arc, Weak};
use std::thread;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use liveway_policy::service::Load;

use self::cpu::CpuMeter;

/// This spans two of the kernel's usual periods of a CPU quota, and so sees both the work and the throttling.
const SAMPLE_INTERVAL: Duration = Duration::from_millis(250);

/// The latest measurement. A thread renews it until this is dropped, since a saturated runtime would run late.
pub(crate) struct LoadMonitor(ArcSwap<Load>);

impl LoadMonitor {
    pub(super) fn start() -> Arc<Self> {
        let monitor = Arc::new(Self(ArcSwap::default()));
        let weak = Arc::downgrade(&monitor);
        if let Err(error) =
            thread::Builder::new().name("liveway-load".to_owned()).spawn(move || sample(&weak))
        {
            tracing::warn!(%error, "the load cannot be measured, so load limits refuse nothing");
        }
        monitor
    }

    #[inline]
    pub(crate) fn load(&self) -> Load {
        **self.0.load()
    }
}

fn sample(monitor: &Weak<LoadMonitor>) {
    let read = |path: &str| std::fs::read_to_string(path).ok();
    if linux::process_time(&read).is_none() {
        tracing::warn!("the load cannot be measured without Linux's /proc, so load limits refuse nothing");
        return;
    }

    let started = Instant::now();
    let mut meter = CpuMeter::default();
    while let Some(monitor) = monitor.upgrade() {
        let cpu_percent = meter.measure(&read, started.elapsed());
        monitor.0.store(Arc::new(Load { cpu_percent, average: linux::load_average(&read) }));
        drop(monitor);
        thread::sleep(SAMPLE_INTERVAL);
    }
}
