mod dns;
mod etcd;
mod etcd_faults;
mod redis;
mod released;
mod reload;
mod shift;
mod sources;
