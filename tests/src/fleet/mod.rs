mod dns;
mod etcd;
mod redis;
mod released;
mod reload;
mod shift;
