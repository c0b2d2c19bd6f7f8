//! Moving users out of a unit.

use std::sync::atomic::{AtomicBool, Ordering};

use futures_util::future::join_all;
use tokio::time::sleep;

use super::etcd::Cluster;
use crate::rig::*;

fn writes() -> String {
    service("livePolicy: {unitPolicy: UNIT, writeProtect: true, methods: [POST]}")
}

/// Three processes in east, of which one is slow to hear from etcd and one is cut off, and one in west.
struct Fleet {
    etcd: Cluster,
    members: Vec<Server>,
    log: tempfile::TempDir,
    slow: Link,
    cut: Link,
}

impl Fleet {
    async fn start(fence: &[(&str, &str)]) -> Self {
        let (etcd, log, mut members) = (Cluster::start().await, folder(&[]), Vec::new());
        etcd.push(&[SPACE, &writes()], "").await.says(0, &[]);
        let (slow, cut) = (Link::to(etcd.address).await, Link::to(etcd.address).await);
        for (cell, address, fence) in [
            ("east-a", etcd.address, &[][..]),
            ("east-a", slow.address, &[]),
            ("east-b", cut.address, fence),
            ("west-a", etcd.address, &[]),
        ] {
            let mut member = program("member");
            member
                .envs([("APPLICATION_LOCATION_UNIT", &cell[..4]), ("APPLICATION_LOCATION_CELL", cell)])
                .envs(fence.iter().copied());
            members.push(
                Server::start(
                    member
                        .env("ETCD", format!("http://{address}"))
                        .env("WRITE_LOG", log.path().join("writes")),
                )
                .await,
            );
        }
        etcd.settles(4).await;
        Self { etcd, members, log, slow, cut }
    }

    /// Writes for alice to every process, whatever it may believe, while `change` is made. Returns
    /// how many writes ran in east after one began in west.
    async fn violations(&self, change: impl Future<Output = ()>) -> usize {
        let (done, client) = (AtomicBool::new(false), plain());
        let load = join_all(self.members.iter().chain(&self.members).map(async |member| {
            while !done.load(Ordering::Relaxed) {
                ask(&client, &format!("POST http://{}/write", member.address), &[("x-live-uid", "alice")])
                    .await;
                sleep(ms(5)).await;
            }
        }));
        tokio::join!(load, async {
            sleep(ms(500)).await;
            self.slow.delay(200);
            self.cut.delay(Link::CUT);
            change.await;
            sleep(ms(1_500)).await;
            done.store(true, Ordering::Relaxed);
        });
        let log = std::fs::read_to_string(self.log.path().join("writes")).unwrap();
        let times = |unit: &'static str, column: usize| {
            log.lines()
                .filter(move |line| line.starts_with(unit))
                .map(move |line| line.split(' ').nth(column).unwrap().parse::<u128>().unwrap())
        };
        let (first_in_west, violations) = (times("west", 2).min().expect("no write in west"), |first| {
            times("east", 3).filter(|ended| *ended > first).count()
        });
        println!(
            "{} writes in east, {} in west, {} violations",
            times("east", 2).count(),
            times("west", 2).count(),
            violations(first_in_west)
        );
        assert!(times("east", 2).count() > 10);
        violations(first_in_west)
    }
}

const FENCE: &[(&str, &str)] = &[("FENCE_MS", "2000")];

#[tokio::test]
async fn no_write_runs_in_the_old_unit_after_one_begins_in_the_new() {
    let fleet = Fleet::start(FENCE).await;
    let shift = async {
        _ = fleet
            .etcd
            .run("shift --from east --to west --longest-write 1")
            .await
            .says(0, &["50% of users", "waiting for", "3 of 3", "done"])
    };
    assert_eq!(fleet.violations(shift).await, 0);
}

#[tokio::test]
async fn simply_swapping_the_ranges_lets_both_units_write() {
    let fleet = Fleet::start(FENCE).await;
    let swap = async {
        _ = fleet
            .etcd
            .push(&[&SPACE.replace("5000", "0"), &writes()], "")
            .await
            .says(0, &["warning: users move"])
    };
    assert!(fleet.violations(swap).await > 0);
}

#[tokio::test]
async fn a_silent_process_stops_the_shift_until_it_answers_or_is_forced_past() {
    let fleet = Fleet::start(&[]).await;
    let shift = async {
        let silent = format!("svc/{}", fleet.members[2].address);
        fleet
            .etcd
            .run("shift --from east --to west --wait 5")
            .await
            .says(1, &[&format!("{silent} (silent)"), "writes stay stopped"]);
        fleet.etcd.run("shift --from west --to east").await.says(1, &["another shift"]);
        fleet.etcd.push(&[SPACE], "").await.says(1, &["has not ended"]);
        fleet.cut.delay(0);
        fleet.etcd.run("shift --from east --to west").await.says(0, &["resuming", "3 of 3"]);
    };
    assert_eq!(fleet.violations(shift).await, 0);
    fleet.etcd.run("rollback").await.says(0, &["50% of users", "from `west` to `east`"]);
    fleet.cut.delay(Link::CUT);
    fleet
        .etcd
        .run("shift --from east --to west --percent 10 --force --wait 2")
        .await
        .says(0, &["5% of users", "going on without"]);
}

#[tokio::test]
async fn a_folder_is_edited_in_place_and_an_interrupted_shift_resumes() {
    let space = edited(
        &edited(SPACE, "{code: east, ranges", "{code: east, allows: [ann], prefixes: [vip], ranges"),
        "  units:",
        "  units: # ours",
    );
    let files = folder(&[("space.yaml", &space), ("svc.yaml", &service(""))]);
    let (policy, read) =
        (files.path().display(), || std::fs::read_to_string(files.path().join("space.yaml")).unwrap());
    let shift =
        async |more: &str| liveway(&format!("shift --policy {policy} --longest-write 0 {more}")).await;
    shift("--from east --to west --percent 20 --dry-run")
        .await
        .says(0, &["10% of users", "no service marks its writes", "pins of the rule `users` stay"]);
    shift("--from east --to wset").await.says(1, &["east, west"]);
    shift("--from east --to west --percent 0").await.says(2, &[]);
    assert_eq!(read(), space);

    shift("--from east --to west --confirm false")
        .await
        .says(1, &["cannot wait for acknowledgements", "not confirmed"]);
    assert_eq!(read(), edited(&space, "{code: east, type", r#"{"accessMode": "READ", code: east, type"#));
    shift("--from east --to west --confirm true")
        .await
        .says(0, &["resuming", "\"ann\" moves", "\"vip\" move"]);
    let after = load(&[&read(), &service("")]);
    assert!(["alice", "ann", "vip1", "bob"].iter().all(|user| explained(
        &after,
        "",
        &format!("http://shop.test/?user={user}"),
        &[]
    )["unit"]
        == "west"));
    assert!(
        read().contains("# ours")
            && read().contains("READ_WRITE")
            && !files.path().join(".liveway-shift").exists()
    );
    shift("--from east --to west").await.says(1, &["no users"]);
}

#[test]
fn the_edits_hold_in_every_layout_and_never_move_a_third_units_users() {
    use liveway_policy::shift::Shift;
    use liveway_policy::space::Access;
    let block = "spec:\n  id: s\n  units:\n  - code: east\n    accessMode:\n  - code: west\n  - code: north\n  unitRules:\n  - id: r\n    function: BKDRHash\n    modulo: 100\n    units:\n    \
                 - code: east\n      range:\n      - from: 0\n        to: 50\n      # kept\n    - code: north\n      ranges: [{from: 50, to: 100}]\n    - code: west\n";
    let json = r#"{"spec": {"id": "s", "units": [{"code": "east"}, {"code": "west"}], "unitRules": [{"id": "r", "function": "BKDRHash", "modulo": 100, "units": [
        {"code": "east", "ranges": {"from": 0, "to": 50}}, {
          "code": "west", "ranges": null }]}]}}"#;
    let shift = Shift { from: "east".into(), to: "west".into(), percent: 50.0 };
    for text in [block, &block.replace('\n', "\r\n"), json] {
        let edited = shift
            .moved(&shift.with_access(&documents(&[text]), &["s".into()], Access::Read).unwrap())
            .unwrap();
        let diff =
            liveway_policy::diff::Diff::new(&load(&[text]), &liveway_policy::load::load(&edited).unwrap())
                .to_string();
        assert!(
            diff.contains("25% of users (25 of 100 slots) move from `east` to `west`")
                && diff.contains("-> \"READ\""),
            "{diff}"
        );
        assert_eq!(edited[0].text().contains("# kept"), text.contains("# kept"));
    }
    assert!(
        shift
            .moved(&documents(&[&edited(block, "from: 50", "from: 40")]))
            .unwrap_err()
            .contains("would move others")
    );
}
