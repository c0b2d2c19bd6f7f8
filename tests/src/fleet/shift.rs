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
        let silent = format!("svc/{} (silent)", fleet.members[2].address);
        for more in ["", "--dry-run"] {
            let blocked = fleet.etcd.run(&format!("shift --from east --to west {more}")).await;
            blocked.says(1, &[&silent, "No write has been stopped"]);
        }
        fleet.etcd.run("fleet").await.says(0, &["policy version 1"]);

        // The process is lost again, after the look at the fleet.
        fleet.cut.delay(0);
        fleet.etcd.settles(4).await;
        fleet.etcd.run("shift --from east --to west --confirm false").await.says(1, &["not confirmed"]);
        fleet.cut.delay(Link::CUT);
        fleet
            .etcd
            .run("shift --from east --to west --wait 5")
            .await
            .says(1, &[&silent, "writes stay stopped"]);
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
    let share = |text: &str| {
        let policy = load(&[text]).policy;
        shift.share(&policy, &shift.holding(&policy))
    };
    for text in [block, &block.replace('\n', "\r\n"), json] {
        let stopped = shift.with_access(&documents(&[text]), &["s".into()], Access::Read).unwrap();
        let edited = shift.moved(&stopped, &share(text)).unwrap();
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
    let overlapping = edited(block, "from: 50", "from: 40");
    let error = shift.moved(&documents(&[&overlapping]), &share(&overlapping)).unwrap_err();
    assert!(error.contains("would move others"), "{error}");
}

#[test]
fn anchors_neither_stop_a_shift_nor_carry_it_to_another_unit() {
    use liveway_policy::shift::Shift;
    use liveway_policy::space::Access;
    let shared = "spec: {id: s, units: [&east {code: east, accessMode: READ_WRITE}, {<<: *east, code: west}], unitRules: [ # kept
        {id: r, function: BKDRHash, modulo: 100, units: &u [{code: east, allows: [ann], ranges: &e [{from: 0, to: 50}]}, {code: west, ranges: {from: 50, to: 100}}]},
        {id: q, function: BKDRHash, modulo: 100, units: *u}]}";
    let shift = Shift { from: "east".into(), to: "west".into(), percent: 100.0 };
    let diff = |edited: &[liveway::Document]| {
        liveway_policy::diff::Diff::new(&load(&[shared]), &liveway_policy::load::load(edited).unwrap())
    };
    let frozen = shift.with_access(&documents(&[shared]), &["s".into()], Access::Read).unwrap();
    assert_eq!(diff(&frozen).changes, [r#"space `s` units `east` accessMode: "READ_WRITE" -> "READ""#]);
    let moved = shift.moved(&documents(&[shared]), &Default::default()).unwrap();
    assert_eq!(
        (
            diff(&moved).moves.len(),
            moved[0].text().matches("allows").count(),
            moved[0].text().contains("# kept")
        ),
        (4, 2, true)
    );
}

#[tokio::test]
async fn a_shift_that_stopped_between_two_files_finishes_the_second_and_leaves_the_first() {
    let other = edited(&edited(SPACE, "id: shop", "id: other"), "shop.test", "other.test");
    let files = folder(&[
        ("a.yaml", SPACE),
        ("b.yaml", &other),
        ("svc.yaml", &service("livePolicy: {writeProtect: true}")),
    ]);
    let shift = format!(
        "shift --policy {} --longest-write 0 --from east --to west --percent 20",
        files.path().display()
    );
    liveway(&format!("{shift} --confirm false")).await.says(1, &["not under UNIT"]);
    std::fs::write(files.path().join("a.yaml"), SPACE.replace("5000", "4000")).unwrap();
    liveway(&shift).await.says(0, &["resuming", "`shop/users` has changed", "done"]);
    let policy = liveway_policy::load::load(&liveway_policy::document::read_path(files.path()).unwrap())
        .unwrap()
        .policy;
    assert_eq!(
        Vec::from_iter(policy.spaces.list.iter().map(|space| space.rules[0].slots[0].0.end)),
        [4_000, 4_000]
    );
    assert!(policy.spaces.units.iter().all(|unit| unit.access.admits(true)));
}

#[tokio::test]
async fn force_does_not_go_past_a_running_write_or_a_fence() {
    let etcd = Cluster::start().await;
    etcd.push(&[SPACE, &writes()], "").await.says(0, &[]);
    let mut client = etcd_client::Client::connect([&etcd.url], None).await.unwrap();
    let mut record = async |key: &str, fields: &str| {
        let value = format!(r#"{{"id": "{}", "unit": "east", {fields}}}"#, key.split('/').nth(1).unwrap());
        client.put(format!("/liveway/v1/{key}"), value, None).await.unwrap();
    };
    record("members/dead", r#""applied": 1"#).await;
    record("members/fenced", r#""fence_ms": 1500"#).await;
    record("alive/busy", r#""applied": 2, "drained": 1"#).await;
    let finish = async {
        eventually("the freeze", async || etcd.run("fleet").await.out.contains("has not ended")).await;
        sleep(ms(3_000)).await;
        etcd.run("fleet").await.says(0, &["has not ended"]);
        record("alive/busy", r#""applied": 2, "drained": 2"#).await;
    };
    let (ran, ()) =
        tokio::join!(etcd.run("shift --from east --to west --force --wait 0 --longest-write 0"), finish);
    ran.says(0, &["until its fence is up", "going on without 1 of them"]);
    assert!(!etcd.run("fleet --forget-silent").await.says(0, &["busy"]).out.contains("silent"));
}

#[tokio::test]
async fn a_process_does_not_answer_until_its_copy_has_the_policy_and_giving_up_keeps_other_edits() {
    let (etcd, disk) = (Cluster::start().await, folder(&[]));
    etcd.push(&[SPACE, &writes()], "").await.says(0, &[]);
    let source = liveway::source::Etcd::new([&etcd.url]).copy_on_disk(disk.path().join("later/copy.json"));
    let _process = builder("svc", &[], "").location(at("east-a")).source(source).build().await.unwrap();
    etcd.run("shift --from east --to west")
        .await
        .says(1, &["cannot be written", "No write has been stopped"]);

    std::fs::create_dir(disk.path().join("later")).unwrap();
    etcd.settles(1).await;
    std::fs::remove_dir_all(disk.path().join("later")).unwrap();
    etcd.run("shift --from east --to west --wait 2").await.says(1, &["has an error", "rollback --expect 3"]);
    etcd.run("fleet").await.says(0, &["cannot be written"]);

    let registry = liveway::source::Etcd::new([&etcd.url]).registry().await.unwrap();
    let frozen = registry.read().await.unwrap();
    registry
        .publish(
            &frozen,
            &[frozen.documents.clone(), documents(&[LANES])].concat(),
            frozen.head.shift.clone(),
        )
        .await
        .unwrap();
    assert!(!etcd.run("rollback").await.says(0, &["-> \"READ_WRITE\"", "gave up"]).out.contains("releases"));
    std::fs::create_dir(disk.path().join("later")).unwrap();
    etcd.settles(1).await;
    etcd.run("shift --from east --to west").await.says(0, &["1 of 1"]);
}
