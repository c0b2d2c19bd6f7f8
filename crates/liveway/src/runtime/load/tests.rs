use std::collections::BTreeMap;
use std::time::Duration;

use super::cpu::CpuMeter;

const MOUNTS_V2: &str = "30 25 0:26 / /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate";
/// A container without a namespace of its own, on a host that has both versions.
const MOUNTS_V1: &str = "\
29 25 0:25 / /sys/fs/cgroup/unified rw - cgroup2 cgroup2 rw
30 25 0:26 /pods/a /sys/fs/cgroup/cpuset ro - cgroup cgroup rw,cpuset
31 25 0:27 /pods/a /sys/fs/cgroup/cpu ro - cgroup cgroup rw,cpu
32 25 0:28 /pods/a /sys/fs/cgroup/cpuacct ro - cgroup cgroup rw,cpuacct";

/// A host of four cores on which this process uses half a core. Cores 0 and 1 are a quarter busy, and the others wholly.
struct Machine {
    files: BTreeMap<&'static str, String>,
    /// The files whose number grows by so much in a second, with the text before that number.
    counters: Vec<(&'static str, &'static str, u64)>,
    meter: CpuMeter,
    seconds: u64,
}

impl Machine {
    fn new(files: &[(&'static str, &str)], counters: &[(&'static str, &'static str, u64)]) -> Self {
        let usual = [("/proc/self/status", "Name:\tx\nCpus_allowed_list:\t0-3\n")];
        let files = usual.iter().chain(files).map(|(path, text)| (*path, text.to_string())).collect();
        let mut machine = Self { files, counters: counters.into(), meter: CpuMeter::default(), seconds: 100 };
        assert_eq!(machine.next_second(), None);
        machine
    }

    fn next_second(&mut self) -> Option<f64> {
        self.seconds += 1;
        let seconds = self.seconds;
        let stat = format!("7 (a) b) S 1 7 7 0 -1 4 5 0 0 0 {} {} 0 0 20", 40 * seconds, 10 * seconds);
        self.files.insert("/proc/self/stat", stat);

        let core = |number, busy| {
            format!("cpu{number} {} 0 0 {} 0 0 0 0 9 9\n", busy * seconds, (100 - busy) * seconds)
        };
        let cores = [core(0, 25), core(1, 25), core(2, 100), core(3, 100)].concat();
        self.files.insert("/proc/stat", format!("cpu  1 2 3 4\n{cores}intr 5\n"));

        for (path, prefix, rate) in &self.counters {
            self.files.insert(path, format!("{prefix}{}\n", rate * seconds));
        }
        self.meter.measure(&|path| self.files.get(path).cloned(), Duration::from_secs(seconds))
    }
}

fn container(quota: &str) -> Machine {
    Machine::new(
        &[
            ("/proc/self/cgroup", "0::/\n"),
            ("/proc/self/mountinfo", MOUNTS_V2),
            ("/sys/fs/cgroup/cpu.max", quota),
        ],
        &[("/sys/fs/cgroup/cpu.stat", "usage_usec ", 1_250_000)],
    )
}

#[test]
fn a_container_that_uses_all_of_a_fractional_quota_is_at_a_hundred() {
    assert_eq!(container("125000 100000\n").next_second(), Some(100.0));
    assert_eq!(container("250000 100000\n").next_second(), Some(50.0));
}

#[test]
fn a_resized_quota_is_followed_smoothly() {
    let mut machine = container("125000 100000\n");
    machine.next_second();
    machine.files.insert("/sys/fs/cgroup/cpu.max", "250000 100000\n".into());
    assert_eq!([(); 2].map(|()| machine.next_second()), [Some(75.0), Some(63.0)]);
}

#[test]
fn fewer_cores_than_the_quota_count_instead() {
    let mut machine = container("800000 100000\n");
    machine.files.insert("/proc/self/status", "Cpus_allowed_list:\t1,3\n".into());
    assert_eq!(machine.next_second(), Some(63.0));
}

#[test]
fn the_tightest_quota_above_counts_with_its_own_time() {
    let mut machine = Machine::new(
        &[
            ("/proc/self/cgroup", "0::/pod/app/worker\n"),
            ("/proc/self/mountinfo", MOUNTS_V2),
            ("/sys/fs/cgroup/pod/app/worker/cpu.max", "max 100000\n"),
            ("/sys/fs/cgroup/pod/app/cpu.max", "300000 100000\n"),
            ("/sys/fs/cgroup/pod/cpu.max", "100000 50000\n"),
        ],
        &[
            ("/sys/fs/cgroup/pod/app/cpu.stat", "usage_usec ", 500_000),
            ("/sys/fs/cgroup/pod/cpu.stat", "usage_usec ", 1_800_000),
        ],
    );
    assert_eq!(machine.next_second(), Some(90.0));
}

#[test]
fn version_one_is_read_from_its_two_mounts() {
    // If the time is counted for another group, only the process's own can be held against the quota.
    for (accounted_group, percent) in [("/pods/a", 80.0), ("/", 40.0)] {
        let memberships = format!("3:cpuset:/pods/a\n2:cpuacct:{accounted_group}\n1:cpu:/pods/a\n0::/\n");
        let mut machine = Machine::new(
            &[
                ("/proc/self/cgroup", &memberships),
                ("/proc/self/mountinfo", MOUNTS_V1),
                ("/sys/fs/cgroup/cpu/cpu.cfs_quota_us", "125000\n"),
                ("/sys/fs/cgroup/cpu/cpu.cfs_period_us", "100000\n"),
            ],
            &[("/sys/fs/cgroup/cpuacct/cpuacct.usage", "", 1_000_000_000)],
        );
        assert_eq!(machine.next_second(), Some(percent));
    }
}

#[test]
fn with_no_quota_the_larger_of_the_own_and_the_busy_share_counts() {
    for (cores, percent) in [("0-3", 63.0), ("2-3", 100.0), ("0", 50.0)] {
        let mut machine = container("max 100000\n");
        machine.files.insert("/proc/self/status", format!("Cpus_allowed_list:\t{cores}\n"));
        machine.next_second();
        machine.meter = CpuMeter::default();
        assert_eq!([(); 2].map(|()| machine.next_second()), [None, Some(percent)], "{cores}");
    }
}

#[test]
fn a_machine_without_the_files_has_no_measure() {
    let mut meter = CpuMeter::default();
    assert_eq!([1, 2].map(|seconds| meter.measure(&|_| None, Duration::from_secs(seconds))), [None, None]);
}
