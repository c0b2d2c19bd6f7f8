//! A shift with etcd: whom it stops, its steps, and a second operator.

use std::sync::Arc;

use liveway::Governance;
use liveway::source::Etcd;
use tokio::sync::Semaphore;

use super::etcd::Cluster;
use crate::rig::*;

const WRITES: &str = "livePolicy: {unitPolicy: UNIT, writeProtect: true, methods: [POST]}";
/// A shift of 40% moves alice, who has slot 3040, and not this user, who has 97.
const STAYER: (&str, &str) = ("x-live-uid", "a");
const ALICE: (&str, &str) = ("x-live-uid", "alice");

async fn cluster() -> Cluster {
    let etcd = Cluster::start().await;
    etcd.push(&[SPACE, &service(WRITES)], "").await.says(0, &[]);
    etcd
}

async fn in_east(etcd: &Cluster) -> Governance {
    builder("svc", &[], "").location(at("east-a")).source(Etcd::new([&etcd.url])).build().await.unwrap()
}

/// How many slots east has.
async fn slots_of_east(etcd: &Cluster) -> u32 {
    let published = Etcd::new([&etcd.url]).registry().await.unwrap().read().await.unwrap();
    let policy = liveway_policy::load::load(&published.documents).unwrap().policy;
    let slots = &policy.spaces.list[0].rules[0].slots;
    slots.iter().filter(|(_, route)| *route == 0).map(|(range, _)| range.end - range.start).sum()
}

#[tokio::test]
async fn a_shift_stops_and_awaits_only_the_users_who_move() {
    let etcd = cluster().await;
    let governance = in_east(&etcd).await;
    let has_begun = Arc::new(Semaphore::new(0));
    let begun = has_begun.clone();
    let endless = async move || {
        begun.add_permits(1);
        std::future::pending::<()>().await
    };
    let app = axum::Router::new()
        .route("/endless", axum::routing::post(endless))
        .fallback(async || "written")
        .layer(governance.server_layer());
    let begin_endless_write = async |user| {
        let app = app.clone();
        let write = tokio::spawn(async move { ask(&app, "POST /endless", &[user]).await });
        has_begun.acquire().await.unwrap().forget();
        write.abort_handle()
    };

    let _stayers = begin_endless_write(STAYER).await;
    let alices = begin_endless_write(ALICE).await;
    let shift = "shift --from east --to west --percent 40 --wait 1";
    etcd.run(shift).await.says(1, &["only the writes of the users who move", "finishing writes"]);
    assert_eq!(
        [ask(&app, "POST /", &[STAYER]).await, ask(&app, "POST /", &[ALICE]).await],
        ["written", "unit_unavailable"]
    );

    alices.abort();
    etcd.run(&format!("{shift} --whole-unit"))
        .await
        .says(1, &["as --whole-unit is given", "finishing writes"]);
    assert_eq!(ask(&app, "POST /", &[STAYER]).await, "unit_unavailable");

    etcd.run(shift).await.says(0, &["resuming", "done"]);
    assert_eq!(slots_of_east(&etcd).await, 3_000);
}

#[tokio::test]
async fn a_process_of_the_released_version_makes_a_shift_stop_the_whole_unit() {
    let etcd = cluster().await;
    let app = provider(in_east(&etcd).await.server_layer());
    let mut client = etcd_client::Client::connect([&etcd.url], None).await.unwrap();
    let record = r#"{"id": "svc/old", "unit": "west", "applied": 1, "drained": 1}"#;
    client.put("/liveway/v1/alive/svc/old", record, None).await.unwrap();

    let shift = etcd.run("shift --from east --to west --percent 40 --confirm false").await;
    shift.says(1, &["the whole unit", "svc/old runs Liveway 0.1.0"]);
    assert_eq!(ask(&app, "POST /", &[STAYER]).await, "unit_unavailable");
}

#[tokio::test]
async fn steps_stop_at_a_failed_check_go_no_further_when_run_again_and_can_be_undone() {
    let etcd = cluster().await;
    let scripts = folder(&[("check", "test $LIVEWAY_SHIFT_PERCENT != 10")]);
    let steps = async |steps: &str, check: &str| {
        let fixed = format!("shift --from east --to west --pause 0 --steps {steps} --etcd {}", etcd.url);
        let check = format!("sh {}/{check}", scripts.path().display());
        let mut command = program("liveway");
        finish(command.args(fixed.split(' ')).args(["--check", &check]), "").await
    };

    steps("10,1", "check").await.says(2, &["each step must be larger"]);
    for _ in 0..2 {
        steps("1,10,50", "check").await.says(1, &["step 2 of 3", "the check failed after 10%"]);
        assert_eq!(slots_of_east(&etcd).await, 4_500);
    }

    let failed = steps("1,10,50", "check").await;
    let way_back = failed.out.lines().last().unwrap().strip_prefix("liveway ").unwrap();
    for says in ["done", "nobody is left to move back"] {
        liveway(way_back).await.says(0, &[says]);
        assert_eq!(slots_of_east(&etcd).await, 5_000);
    }

    for (percents, left) in [("1,50", 2_500), ("1,50", 2_500), ("50,100", 0), ("50,100", 0)] {
        steps(percents, "check").await.says(0, &["done"]);
        assert_eq!(slots_of_east(&etcd).await, left);
    }
}

#[tokio::test]
async fn steps_work_on_a_folder_and_a_dry_run_of_them_changes_nothing() {
    let files = folder(&[("space.yaml", SPACE)]);
    let shift = async |more: &str| {
        liveway(&format!("shift --policy {} --longest-write 0 {more}", files.path().display())).await
    };
    let entries = || std::fs::read_dir(files.path()).unwrap().count();
    let space = || std::fs::read_to_string(files.path().join("space.yaml")).unwrap();

    shift("--from west --to east --back").await.says(0, &["nobody is left to move back"]);
    shift("--from east --to west --steps 10,20 --dry-run")
        .await
        .says(0, &["step 2 of 2", "nothing is changed"]);
    assert_eq!((entries(), space()), (1, SPACE.to_owned()));

    shift("--from east --to west --steps 10").await.says(0, &["Java", "500 of 10000 slots"]);
    shift("--from east --to west --steps 10").await.says(0, &["nobody is left to move"]);
    shift("--from west --to east --back").await.says(0, &["500 of 10000 slots) move from `west` to `east`"]);

    shift("--from east --to west --percent 20").await.says(0, &["done"]);
    shift("--from west --to east --back --dry-run").await.says(0, &["nobody is left to move back"]);
}

#[tokio::test]
async fn a_shift_that_was_given_up_and_begun_again_is_not_the_first_commands() {
    let etcd = cluster().await;
    let signals =
        folder(&[("confirm", "cd $(dirname $0); touch waiting; until [ -e go ]; do sleep 0.05; done")]);
    let mut first = program("liveway");
    first.args(["shift", "--from", "east", "--to", "west", "--etcd", &etcd.url, "--confirm"]);
    first.arg(format!("timeout 60 sh {}/confirm", signals.path().display()));

    let second = async {
        eventually("the first waits", async || signals.path().join("waiting").exists()).await;
        etcd.run("rollback").await.says(0, &["gave up"]);
        etcd.run("shift --from east --to west --confirm false").await.says(1, &["not confirmed"]);
        std::fs::write(signals.path().join("go"), "").unwrap();
    };
    tokio::join!(finish(&mut first, ""), second).0.says(1, &["this run has moved nobody"]);
    assert_eq!(slots_of_east(&etcd).await, 5_000);
}

#[tokio::test]
async fn a_process_that_has_hung_blocks_a_shift_before_its_lease_has_ended() {
    let etcd = cluster().await;
    let link = Link::to(etcd.address).await;
    let source = Etcd::new([format!("http://{}", link.address)]).lease(ms(60_000));
    let _process = builder("svc", &[], "").location(at("east-a")).source(source).build().await.unwrap();
    etcd.settles(1).await;

    link.delay(Link::CUT);
    etcd.run("shift --from east --to west")
        .await
        .says(1, &["(does not answer)", "No write has been stopped"]);
    etcd.run("fleet").await.says(0, &["policy version 1"]);
}

#[tokio::test]
async fn a_restarted_gateway_takes_its_record_over() {
    let etcd = cluster().await;
    let arguments = format!("gateway --listen {} --etcd {}", spare_port(), etcd.url);
    let start = async || {
        Server::start(program("liveway").args(arguments.split(' ')).env("APPLICATION_LOCATION_UNIT", "east"))
            .await
    };
    start().await.kill().await;
    let _restarted = start().await;
    etcd.run("shift --from east --to west").await.says(0, &["1 of 1"]);
}

#[tokio::test]
async fn two_running_processes_of_one_name_get_a_record_each() {
    let etcd = cluster().await;
    let mut twins = Vec::new();
    for _ in 0..2 {
        let source = Etcd::new([&etcd.url]).process_name("twin").lease(ms(2_000));
        twins.push(builder("svc", &[], "").location(at("east-a")).source(source).build().await.unwrap());
    }
    etcd.settles(2).await;
    etcd.run("fleet").await.says(0, &["svc/twin"]);
}

#[tokio::test]
async fn a_roll_call_for_one_unit_does_not_replace_that_for_another() {
    let etcd = cluster().await;
    let registry = Etcd::new([&etcd.url]).registry().await.unwrap();
    let call = registry.call_roll("east").await.unwrap();
    registry.call_roll("west").await.unwrap();

    let _process = in_east(&etcd).await;
    eventually("the answer", async || registry.members().await.unwrap()[0].answered == call).await;
}

#[tokio::test]
async fn a_dry_run_warns_of_a_service_that_the_new_unit_lacks() {
    let etcd = cluster().await;
    let _east = in_east(&etcd).await;
    let dry_run = async || etcd.run("shift --from east --to west --dry-run").await;
    dry_run().await.says(0, &["no process in `west` is registered for svc"]);

    let _west =
        builder("svc", &[], "").location(at("west-a")).source(Etcd::new([&etcd.url])).build().await.unwrap();
    assert!(!dry_run().await.says(0, &[]).out.contains("is registered"));
}

#[tokio::test]
async fn a_dry_run_fails_on_a_full_etcd() {
    let etcd = cluster().await;
    let mut client = etcd_client::Client::connect([&etcd.url], None).await.unwrap();
    let mut member = etcd_client::AlarmOptions::new();
    member.with_member(client.status().await.unwrap().leader());
    client
        .alarm(etcd_client::AlarmAction::Activate, etcd_client::AlarmType::Nospace, Some(member))
        .await
        .unwrap();
    etcd.run("shift --from east --to west --dry-run").await.says(1, &["database space exceeded"]);
}

#[tokio::test]
async fn a_process_that_is_leaving_still_sends_the_writes_that_it_holds() {
    let etcd = cluster().await;
    let rig = Rig::of(builder("caller", &[], "east@east-a west@west-a").source(Etcd::new([&etcd.url]))).await;
    etcd.run("shift --from east --to west --confirm false").await.says(1, &["not confirmed"]);
    etcd.settles(1).await;

    let finish = async {
        eventually("it is held", async || {
            metric(&rig.governance.metrics(), &["liveway_calls_on_hold"]) == 1.0
        })
        .await;
        tokio::join!(rig.governance.deregister(), etcd.run("shift --from east --to west"))
    };
    assert_eq!(tokio::join!(rig.ask("POST /", &[ALICE]), finish).0, "west");
}
