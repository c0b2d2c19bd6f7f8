//! Where the work of sources runs, and what a source may count on there.

use std::net::UdpSocket;
use std::sync::{Arc, Mutex, mpsc};
use std::thread::{self, ThreadId};
use std::time::{Duration, Instant};

use liveway::source::{Dns, Etcd, Feed, Source};
use liveway::{Error, Governance};
use tokio::runtime::Builder;
use tokio::sync::oneshot;
use tower::BoxError;
use tracing::Event;
use tracing_subscriber::layer::{Context, SubscriberExt};
use tracing_subscriber::{Layer, Registry};

use super::etcd::Cluster;
use crate::rig::*;

/// How long a blocked thread waits for what must happen meanwhile, before its test fails.
const PATIENCE: Duration = Duration::from_secs(20);

/// A source that loads nothing, and whose watch is a closure.
struct Watching<F>(F);

impl<F, W> Source for Watching<F>
where
    F: FnOnce(Feed) -> W + Send + 'static,
    W: Future<Output = ()> + Send,
{
    async fn load(&mut self, _: &Feed) -> Result<(), BoxError> {
        Ok(())
    }

    async fn watch(self, feed: Feed) {
        self.0(feed).await;
    }
}

/// A source whose load is a closure, and that watches nothing.
struct Loading<F>(F);

impl<F: FnMut() + Send + 'static> Source for Loading<F> {
    async fn load(&mut self, _: &Feed) -> Result<(), BoxError> {
        self.0();
        Ok(())
    }

    async fn watch(self, _: Feed) {}
}

/// Calls a closure with the message of each event, on the thread that logs it.
struct OnEvent<F>(F);

impl<F: Fn(&str) + 'static> Layer<Registry> for OnEvent<F> {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, Registry>) {
        event.record(&mut |field: &tracing::field::Field, value: &dyn std::fmt::Debug| {
            if field.name() == "message" {
                self.0(&format!("{value:?}"));
            }
        });
    }
}

/// Until the guard is dropped, notes the threads that log `message` to this thread's subscriber.
fn threads_that_log(message: &'static str) -> (Arc<Mutex<Vec<ThreadId>>>, tracing::subscriber::DefaultGuard) {
    let threads = Arc::new(Mutex::new(Vec::new()));
    let shared = threads.clone();
    let note = move |logged: &str| {
        if logged == message {
            shared.lock().unwrap().push(thread::current().id());
        }
    };
    (threads, tracing::subscriber::set_default(Registry::default().with(OnEvent(note))))
}

/// Waits for something without letting this thread's runtime run.
fn block_until(what: &str, holds: impl Fn() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < PATIENCE, "never came about: {what}");
        thread::sleep(ms(5));
    }
}

/// One source blocks in its load and one in its watch, each until a task has done something meanwhile.
async fn block_sources_and_serve() {
    let (has_begun, beginning) = oneshot::channel();
    let (release, released) = mpsc::channel();
    let mut has_begun = Some(has_begun);
    let slow_load = Loading(move || {
        has_begun.take().unwrap().send(()).unwrap();
        released.recv_timeout(PATIENCE).unwrap();
    });
    tokio::spawn(async move {
        beginning.await.unwrap();
        release.send(())
    });

    let (has_blocked, blocking) = oneshot::channel();
    let (release, released) = mpsc::channel::<()>();
    let slow_watch = Watching(async move |feed: Feed| {
        has_blocked.send(()).unwrap();
        released.recv_timeout(PATIENCE).unwrap();
        feed.instances("svc", instances("slow"));
    });
    let quick_watch = Watching(async move |feed: Feed| {
        blocking.await.unwrap();
        feed.instances("svc", instances("quick"));
    });

    let rig =
        Rig::of(builder("caller", &[], "").source(slow_load).source(slow_watch).source(quick_watch)).await;
    eventually("the quick source", async || rig.run(1).await == "quick").await;
    release.send(()).unwrap();
    eventually("the slow source", async || rig.reach("/", &[]).await == "quick slow").await;
}

#[test]
fn a_source_that_blocks_holds_up_no_request_and_no_other_source() {
    let current_thread = Builder::new_current_thread().enable_all().build().unwrap();
    current_thread.block_on(block_sources_and_serve());

    let one_worker = Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
    one_worker.block_on(block_sources_and_serve());
}

#[tokio::test]
async fn files_are_compiled_on_another_thread_and_log_to_this_ones_subscriber() {
    let (threads, _subscriber) = threads_that_log("the policy is loaded");
    let files = folder(&[("a.yaml", "name: first")]);
    let _governance = Governance::builder("caller").policy_dir(files.path()).build().await.unwrap();
    std::fs::write(files.path().join("a.yaml"), "name: second").unwrap();

    eventually("both loads", async || threads.lock().unwrap().len() == 2).await;
    assert!(!threads.lock().unwrap().contains(&thread::current().id()));
}

#[tokio::test]
async fn instances_change_while_a_policy_is_being_loaded() {
    let governance = govern("caller", &[], "a").await;
    let version = governance.version();

    // This runs in the middle of the load.
    let same_governance = governance.clone();
    let change_instances = move |message: &str| {
        if message == "the policy is loaded" {
            let governance = same_governance.clone();
            let change = thread::spawn(move || {
                governance.set_instances("svc", instances("b"));
                assert_eq!(governance.reload_error(), None);
            });
            block_until("the change", || change.is_finished());
        }
    };
    let subscriber = Registry::default().with(OnEvent(change_instances));
    tracing::subscriber::with_default(subscriber, || governance.set_policy(documents(&[LANES])).unwrap());
    assert_eq!(governance.version(), version + 2);
}

#[tokio::test(start_paused = true)]
async fn a_source_follows_the_paused_clock_and_spawns_on_the_applications_runtime() {
    let (threads, _subscriber) = threads_that_log("an hour has passed");
    let application_thread = thread::current().id();
    let hourly = Watching(async move |feed: Feed| {
        tokio::time::sleep(Duration::from_secs(3_600)).await;
        tracing::info!("an hour has passed");
        assert_eq!(tokio::spawn(async { thread::current().id() }).await.unwrap(), application_thread);

        // The clock must not jump past the test's next look while the source works.
        thread::sleep(ms(50));
        feed.instances("svc", instances("late"));
    });
    let rig = Rig::of(builder("caller", &[], "early").source(hourly)).await;

    tokio::time::sleep(Duration::from_secs(3_599)).await;
    assert_eq!(rig.reach("/", &[]).await, "early");
    tokio::time::sleep(Duration::from_secs(2)).await;
    assert_eq!(rig.reach("/", &[]).await, "early late");
    assert_eq!(threads.lock().unwrap().len(), 1);
}

#[tokio::test]
async fn a_source_that_always_has_work_still_ends_with_the_governance() {
    let (sender, mut receiver) = tokio::sync::mpsc::unbounded_channel();
    let own_sender = sender.clone();
    let (has_begun, beginning) = oneshot::channel();
    let started = Instant::now();
    let busy = Watching(async move |_: Feed| {
        has_begun.send(()).unwrap();
        while started.elapsed() < 2 * PATIENCE {
            own_sender.send(()).unwrap();
            receiver.recv().await;
        }
    });

    let governance = Governance::builder("caller").source(busy).build().await.unwrap();
    beginning.await.unwrap();
    drop(governance);
    eventually("the source ends", async || sender.is_closed()).await;
}

#[tokio::test]
async fn a_source_that_panics_in_its_load_fails_the_build() {
    let built = Governance::builder("caller").source(Loading(|| panic!("as the test intends"))).build().await;
    assert!(matches!(built, Err(Error::Source(cause)) if cause.to_string().contains("panicked")));
}

#[tokio::test]
async fn dns_is_asked_while_the_applications_runtime_stands_still_and_ends_with_the_governance() {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    let source =
        Dns::addresses("svc", "svc.test.", 80).name_server(socket.local_addr().unwrap()).interval(ms(10));
    let name_server = thread::spawn(move || {
        let mut buffer = [0; 1_024];
        for _ in 0..10 {
            let (length, peer) = socket.recv_from(&mut buffer).unwrap();
            let query = hickory_resolver::proto::op::Message::from_vec(&buffer[..length]).unwrap();
            socket.send_to(&query.into_response().to_vec().unwrap(), peer).unwrap();
        }
        socket
    });

    // The source's thread holds the subscriber, and with it the list, for as long as it works.
    let (held_by_source, subscriber) = threads_that_log("");
    let governance = Governance::builder("caller").source(source).build().await.unwrap();
    let _socket = name_server.join().unwrap();
    drop(subscriber);
    assert_eq!(Arc::strong_count(&held_by_source), 2);

    drop(governance);
    eventually("the source ends", async || Arc::strong_count(&held_by_source) == 1).await;
}

#[tokio::test]
async fn etcd_is_followed_while_the_applications_runtime_stands_still() {
    let etcd = Cluster::start().await;
    let governance = Governance::builder("caller").source(Etcd::new([&etcd.url])).build().await.unwrap();
    let version = governance.version();

    let joining = Governance::builder("svc").source(Etcd::new([&etcd.url]).advertise("a:80"));
    let other_process = thread::spawn(move || {
        Builder::new_current_thread().enable_all().build().unwrap().block_on(joining.build()).unwrap()
    });
    block_until("the new instance", || governance.version() > version);
    other_process.join().unwrap();
}
