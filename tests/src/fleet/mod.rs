mod dns;
mod etcd;
mod redis;
mod reload;
mod shift;
