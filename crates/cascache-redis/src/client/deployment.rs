//! How the servers are arranged.

use std::time::Duration;

use fred::types::config::ServerConfig;

use super::{Address, Dialer, Settings};

pub(crate) enum Deployment {
    Standalone(Address),
    Sentinel { sentinels: Vec<Address>, service: String, dialer: Dialer },
    Cluster(Vec<Address>),
}

impl Deployment {
    pub(crate) fn new(settings: &Settings, timeout: Duration) -> Self {
        let hosts: Vec<_> = settings.config.server.hosts().iter().map(Address::of).collect();
        match &settings.config.server {
            ServerConfig::Clustered { .. } => Self::Cluster(hosts),
            ServerConfig::Sentinel { service_name, username, password, .. } => {
                let mut own = settings.clone();
                own.config.username = username.clone();
                own.config.password = password.clone();
                own.config.database = None;
                own.credentials = settings.sentinel_credentials.clone();
                let dialer = Dialer::new(own, timeout);
                Self::Sentinel { sentinels: hosts, service: service_name.clone(), dialer }
            }
            _ => Self::Standalone(hosts[0].clone()),
        }
    }
}
