//! Any text in the files of `/proc` and of control groups is read or passed over.
#![no_main]

// The module is private to `liveway`, so it is compiled here.
#[path = "../../../crates/liveway/src/runtime/load/linux.rs"]
mod linux;

const FILES: [&str; 8] = ["/cgroup", "/mountinfo", "/status", "/stat", "cpu.max", "cpu.stat", "_us", "usage"];

libfuzzer_sys::fuzz_target!(|text: &str| {
    // The input is the files' texts, with a NUL between them.
    let read = |path: &str| {
        let position = FILES.iter().position(|ending| path.ends_with(ending))?;
        text.split('\0').nth(position).map(str::to_owned)
    };

    if let Some(quota) = linux::tightest_quota(&read) {
        assert!(quota.cores > 0.0 && quota.cores.is_finite());
    }
    if let Some(times) = linux::allowed_cores(&read).and_then(|cores| linux::core_times(&read, &cores)) {
        let share = times.busy_share_since(linux::CoreTimes::default());
        assert!(share.is_none_or(|share| (0.0..=1.0).contains(&share)));
    }
    linux::process_time(&read);
    linux::load_average(&|_| Some(text.to_owned()));
});
