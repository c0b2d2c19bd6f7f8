//! The settings of a load limit.

use super::fields::Fields;

/// Refuses a share of the requests while the machine is busy, with 429 or `RESOURCE_EXHAUSTED`. Of the thresholds
/// that are reached, the one that refuses most counts.
///
/// ```
/// # use liveway::policy::LoadLimit;
/// let shed = LoadLimit::new().at_cpu(80, 30).at_cpu(95, 90);
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct LoadLimit(pub(super) Fields);

impl LoadLimit {
    /// A limit with no threshold yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Names it in refusals.
    pub fn name(self, name: &str) -> Self {
        Self(self.0.with("name", name))
    }

    /// Refuses `refused_percent` of the requests from this use of the CPU that the process may have.
    pub fn at_cpu(self, cpu_percent: u8, refused_percent: u8) -> Self {
        self.with_throttle(Fields::default().with("cpuUsage", cpu_percent), refused_percent)
    }

    /// Refuses `refused_percent` of the requests from this load average of the whole machine.
    pub fn at_load_average(self, average: u32, refused_percent: u8) -> Self {
        self.with_throttle(Fields::default().with("loadUsage", average), refused_percent)
    }

    fn with_throttle(self, threshold: Fields, refused_percent: u8) -> Self {
        Self(self.0.with_item("throttles", threshold.with("ratio", refused_percent)))
    }
}
