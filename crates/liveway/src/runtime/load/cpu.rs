//! The share that is in use of the CPU that this process may have.
//!
//! Under a container's quota, that is the container's CPU time against the quota. The host's figures would say
//! nothing about it. With no quota, it is the process's own share of its cores, or their busy share if that is larger.

use std::time::Duration;

use super::linux::{self, CoreTimes, Quota, ReadFile};

/// The weight of the latest sample. Without smoothing, a throttle would flip between all and nothing.
const SMOOTHING: f64 = 0.5;

#[derive(Default)]
pub(super) struct CpuMeter {
    last: Option<Reading>,
    smoothed_share: Option<f64>,
}

/// The kernel's counters at one time.
struct Reading {
    at: Duration,
    /// How many cores the process may run on.
    cores: Option<usize>,
    /// It is read each time, since a container can be resized.
    quota: Option<Quota>,
    process_time: Option<Duration>,
    core_times: Option<CoreTimes>,
}

impl CpuMeter {
    /// Takes a sample, and returns the smoothed use as a whole percentage. The first sample gives none.
    pub(super) fn measure(&mut self, read: ReadFile<'_>, now: Duration) -> Option<f64> {
        let reading = Reading::take(read, now);
        let share = self.last.as_ref().and_then(|last| reading.share_since(last));
        self.last = Some(reading);

        self.smoothed_share = share.map(|share| {
            let share = share.clamp(0.0, 1.0);
            self.smoothed_share.map_or(share, |smoothed| smoothed + SMOOTHING * (share - smoothed))
        });
        self.smoothed_share.map(|share| (share * 100.0).round())
    }
}

impl Reading {
    fn take(read: ReadFile<'_>, at: Duration) -> Self {
        let allowed = linux::allowed_cores(read);
        Self {
            at,
            cores: allowed.as_ref().map(|allowed| allowed.len()),
            quota: linux::tightest_quota(read),
            process_time: linux::process_time(read),
            core_times: allowed.and_then(|allowed| linux::core_times(read, &allowed)),
        }
    }

    fn share_since(&self, earlier: &Self) -> Option<f64> {
        let elapsed = self.at.checked_sub(earlier.at).filter(|elapsed| !elapsed.is_zero())?;
        let cores_in_use = |now: Option<Duration>, before: Option<Duration>| {
            Some(now?.checked_sub(before?)?.div_duration_f64(elapsed))
        };
        let by_process = cores_in_use(self.process_time, earlier.process_time);

        let Some(quota) = &self.quota else {
            let own_share = by_process.zip(self.cores).map(|(used, cores)| used / cores as f64);
            let busy_share = self
                .core_times
                .zip(earlier.core_times)
                .and_then(|(now, before)| now.busy_share_since(before));
            return own_share.into_iter().chain(busy_share).reduce(f64::max);
        };

        let same_group = earlier.quota.as_ref().filter(|earlier| earlier.folder == quota.folder);
        let by_group = same_group.and_then(|earlier| cores_in_use(quota.used, earlier.used));
        let allowed = self.cores.map_or(quota.cores, |cores| quota.cores.min(cores as f64));
        Some(by_group.or(by_process)? / allowed)
    }
}
