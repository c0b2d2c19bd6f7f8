//! Reading and writing the keys of one fleet, whatever they hold.

use std::sync::Arc;

use etcd_client::{GetOptions, KeyValue, ResponseHeader, Txn, TxnResponse};

use super::cluster::{Cluster, Size};
use super::layout;
use crate::error::Error;

/// How many instances or records one answer holds: about 125 kB.
pub(crate) const PAGE_ENTRIES: i64 = 500;

/// One fleet's keys in one cluster. Clones share the connection.
#[derive(Clone)]
pub(crate) struct Keys {
    pub(crate) cluster: Arc<Cluster>,
    root: String,
}

/// The keys under one prefix, read a page at a time.
///
/// The pages are not of one moment. A watch from after [`Self::revision`] brings all that they may have missed.
pub(crate) struct Listing<'a> {
    keys: &'a Keys,
    /// The first key of the next page. It is `None` after the last page.
    next_key: Option<Vec<u8>>,
    range_end: Vec<u8>,
    page_entries: i64,
    /// The revision of etcd at which the first page was read.
    pub(crate) revision: i64,
}

impl Keys {
    pub(crate) fn new(cluster: Cluster, prefix: &str) -> Self {
        Self { cluster: Arc::new(cluster), root: layout::root(prefix) }
    }

    /// The whole key for a name of the layout.
    pub(crate) fn whole(&self, name: &str) -> String {
        format!("{}{name}", self.root)
    }

    /// Reads one key. The read is linearizable: nothing newer had been written when it began.
    pub(crate) async fn get(&self, name: &str) -> Result<Option<KeyValue>, Error> {
        let key = self.whole(name);
        let key = key.as_str();
        let reading = self.cluster.ask(Size::Small, |mut etcd| async move { etcd.kv.get(key, None).await });
        Ok(reading.await?.take_kvs().pop())
    }

    /// Runs a transaction. It must do no harm if it runs twice, or late.
    pub(crate) async fn transact(&self, size: Size, transaction: Txn) -> Result<TxnResponse, Error> {
        let transaction = &transaction;
        self.cluster.ask(size, |mut etcd| async move { etcd.kv.txn(transaction.clone()).await }).await
    }

    /// Begins to list the keys under a prefix of the layout, which ends in a slash.
    pub(crate) fn list(&self, prefix: &str, page_entries: i64) -> Listing<'_> {
        let first_key = self.whole(prefix);
        // `0` is the character after `/`.
        let range_end = format!("{}0", first_key.trim_end_matches('/')).into_bytes();
        Listing { keys: self, next_key: Some(first_key.into_bytes()), range_end, page_entries, revision: 0 }
    }
}

impl Listing<'_> {
    /// The next keys in order, or `None` when all have been read.
    pub(crate) async fn next_page(&mut self) -> Result<Option<Vec<KeyValue>>, Error> {
        let Some(first_key) = self.next_key.take() else { return Ok(None) };
        let options = GetOptions::new().with_range(self.range_end.clone()).with_limit(self.page_entries);
        let reading = self.keys.cluster.ask(Size::Large, |mut etcd| {
            let first_key = first_key.clone();
            let options = options.clone();
            async move { etcd.kv.get(first_key, Some(options)).await }
        });
        let mut answer = reading.await?;

        if self.revision == 0 {
            self.revision = revision(answer.header());
        }
        if answer.more() {
            self.next_key = answer.kvs().last().map(|last| [last.key(), b"\0"].concat());
        }
        Ok(Some(answer.take_kvs()))
    }

    /// All the keys that are left.
    pub(crate) async fn collect(mut self) -> Result<Vec<KeyValue>, Error> {
        let mut entries = Vec::new();
        while let Some(page) = self.next_page().await? {
            entries.extend(page);
        }
        Ok(entries)
    }
}

/// The revision of etcd at which it gave the answer with this header.
pub(crate) fn revision(header: Option<&ResponseHeader>) -> i64 {
    header.map_or(0, ResponseHeader::revision)
}
