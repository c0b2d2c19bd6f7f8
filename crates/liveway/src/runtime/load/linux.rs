//! Reading Linux's accounts of CPU time, in `/proc` and in both versions of control groups.
//!
//! The fuzz target compiles this file by itself, so it imports nothing of this crate.

use std::collections::BTreeSet;
use std::time::Duration;

/// Gives the text of the file at a path, if it can be read.
pub(super) type ReadFile<'a> = &'a dyn Fn(&str) -> Option<String>;

/// `/proc` counts time in these ticks, on every architecture that Rust supports.
const TICK: Duration = Duration::from_millis(10);
/// The most cores that Linux can be built for.
const MAX_CORES: u32 = 8_192;
/// The most control groups, one within another, that are looked at.
const MAX_DEPTH: usize = 32;

/// A control group's limit on CPU time.
#[derive(Debug, PartialEq)]
pub(super) struct Quota {
    pub(super) folder: String,
    /// It is above 0, and may be a fraction.
    pub(super) cores: f64,
    /// All the time that the group has used, if that is accounted for.
    pub(super) used: Option<Duration>,
}

/// The ticks that some cores have spent since the machine started.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct CoreTimes {
    idle: u64,
    total: u64,
}

impl CoreTimes {
    pub(super) fn busy_share_since(self, earlier: Self) -> Option<f64> {
        let total = self.total.checked_sub(earlier.total).filter(|&total| total > 0)?;
        Some(1.0 - self.idle.saturating_sub(earlier.idle) as f64 / total as f64)
    }
}

pub(super) fn load_average(read: ReadFile<'_>) -> Option<f64> {
    read("/proc/loadavg")?.split(' ').next()?.parse().ok()
}

/// The CPU time of all this process's threads.
pub(super) fn process_time(read: ReadFile<'_>) -> Option<Duration> {
    /// `utime` is the twelfth field after the process's name, and `stime` is the next.
    const FIELDS_BEFORE_TIMES: usize = 11;

    let stat = read("/proc/self/stat")?;
    // The name is in parentheses, and may hold spaces and parentheses itself.
    let (_, after_name) = stat.rsplit_once(')')?;
    let mut times = after_name.split_whitespace().skip(FIELDS_BEFORE_TIMES).map(str::parse::<u64>);
    let ticks = times.next()?.ok()?.checked_add(times.next()?.ok()?)?;
    Some(Duration::from_millis(ticks.checked_mul(TICK.as_millis() as u64)?))
}

/// The numbers of the cores that this process may run on. There is at least one.
pub(super) fn allowed_cores(read: ReadFile<'_>) -> Option<BTreeSet<u32>> {
    let status = read("/proc/self/status")?;
    let list = status.lines().find_map(|line| line.strip_prefix("Cpus_allowed_list:"))?;

    let mut cores = BTreeSet::new();
    for range in list.trim().split(',') {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        cores.extend(first.parse::<u32>().ok()?..=last.parse::<u32>().ok()?.min(MAX_CORES));
    }
    (!cores.is_empty()).then_some(cores)
}

/// The times of these `cores` together.
pub(super) fn core_times(read: ReadFile<'_>, cores: &BTreeSet<u32>) -> Option<CoreTimes> {
    /// user, nice, system, idle, iowait, irq, softirq and steal. The columns after them are counted in `user` too.
    const COLUMNS: usize = 8;
    const IDLE_COLUMNS: [usize; 2] = [3, 4];

    let mut times = CoreTimes::default();
    for line in read("/proc/stat")?.lines() {
        let mut fields = line.split_whitespace();
        let core = fields.next().and_then(|name| name.strip_prefix("cpu")?.parse().ok());
        if !core.is_some_and(|core| cores.contains(&core)) {
            continue;
        }
        for (column, ticks) in fields.take(COLUMNS).enumerate() {
            let ticks = ticks.parse().ok()?;
            times.total = times.total.checked_add(ticks)?;
            if IDLE_COLUMNS.contains(&column) {
                times.idle += ticks;
            }
        }
    }
    Some(times)
}

/// The smallest quota of this process's control group and of those above it that it can see.
pub(super) fn tightest_quota(read: ReadFile<'_>) -> Option<Quota> {
    let memberships = read("/proc/self/cgroup")?;
    let mounts = read("/proc/self/mountinfo")?;
    let find = |controller| Group::find(controller, &memberships, &mounts);

    // A host with both versions has the `cpu` controller in only one of them.
    let quotas: Vec<_> = match find(Some("cpu")) {
        Some(cpu) => {
            // The time is counted by another controller, and is of use only if that has the same group.
            let accounts = find(Some("cpuacct")).filter(|accounts| accounts.path == cpu.path);
            let mut account_folders = accounts.iter().flat_map(Group::folders);
            cpu.folders().filter_map(|folder| quota_v1(read, folder, account_folders.next())).collect()
        }
        None => find(None)?.folders().filter_map(|folder| quota_v2(read, folder)).collect(),
    };
    quotas.into_iter().min_by(|one, other| one.cores.total_cmp(&other.cores))
}

fn quota_v1(read: ReadFile<'_>, folder: String, account_folder: Option<String>) -> Option<Quota> {
    let quota = read(&format!("{folder}/cpu.cfs_quota_us"))?;
    let cores = cores_of(&quota, &read(&format!("{folder}/cpu.cfs_period_us"))?)?;
    let nanos =
        account_folder.and_then(|folder| read(&format!("{folder}/cpuacct.usage"))?.trim().parse().ok());
    Some(Quota { folder, cores, used: nanos.map(Duration::from_nanos) })
}

fn quota_v2(read: ReadFile<'_>, folder: String) -> Option<Quota> {
    let max = read(&format!("{folder}/cpu.max"))?;
    let (quota, period) = max.split_once(' ')?;
    let cores = cores_of(quota, period)?;

    let stat = read(&format!("{folder}/cpu.stat")).unwrap_or_default();
    let micros = stat.lines().find_map(|line| line.strip_prefix("usage_usec ")?.parse().ok());
    Some(Quota { folder, cores, used: micros.map(Duration::from_micros) })
}

/// `None` for no quota, which is written as `max` or as -1.
fn cores_of(quota: &str, period: &str) -> Option<f64> {
    let positive = |text: &str| text.trim().parse::<u64>().ok().filter(|&number| number > 0);
    Some(positive(quota)? as f64 / positive(period)? as f64)
}

/// This process's control group in one hierarchy.
struct Group<'a> {
    /// The group as the kernel names it.
    path: &'a str,
    mount_point: &'a str,
    /// The way from the mount point to the group's folder. In a container it is often empty.
    below_mount: &'a str,
}

impl<'a> Group<'a> {
    /// The group under a `controller` of version 1 or, for `None`, that of version 2.
    fn find(controller: Option<&str>, memberships: &'a str, mounts: &'a str) -> Option<Self> {
        let lists_controller = |list: &str| list.split(',').any(|name| name == controller.unwrap_or(""));
        let path = memberships.lines().find_map(|line| {
            let (_number, rest) = line.split_once(':')?;
            let (controllers, path) = rest.split_once(':')?;
            lists_controller(controllers).then_some(path)
        })?;

        mounts.lines().find_map(|line| {
            let (mount, file_system) = line.split_once(" - ")?;
            let is_wanted = match (file_system.split(' ').collect::<Vec<_>>().as_slice(), controller) {
                (["cgroup", _source, options], Some(_)) => lists_controller(options),
                (["cgroup2", ..], None) => true,
                _ => false,
            };
            let mut fields = mount.split(' ').skip(3);
            let root = fields.next()?.trim_end_matches('/');
            let mount_point = fields.next()?;

            let below_mount =
                path.strip_prefix(root).filter(|rest| rest.starts_with('/') && !rest.contains("/.."));
            is_wanted.then(|| Self {
                path,
                mount_point,
                below_mount: below_mount.unwrap_or("").trim_end_matches('/'),
            })
        })
    }

    /// The group's folder, and then those above it up to the mount point.
    fn folders(&self) -> impl Iterator<Item = String> {
        let upwards = std::iter::successors(Some(self.below_mount), |path| Some(path.rsplit_once('/')?.0));
        upwards.take(MAX_DEPTH).map(|path| format!("{}{path}", self.mount_point))
    }
}
