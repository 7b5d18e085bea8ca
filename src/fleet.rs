//! Putting the master in its fleet, in a build that has fleets.

pub(crate) use built::{around, replicate, slot};

#[cfg(feature = "fleet")]
mod built {
    use std::sync::Arc;

    use nearcopy_core::{Error, Repository, Result};

    use crate::{Config, Fleet, FleetOptions, Replicated, ReplicatorOptions, Sql};

    pub(crate) fn slot(config: &Config) -> Result<String> {
        if config.slot.is_some() {
            return Err(Error::invalid("a fleet's slot is named after fleet_name; remove `slot`"));
        }
        Ok(options(config)?.slot())
    }

    pub(crate) fn around(master: Sql, config: &Config) -> Result<Arc<dyn Repository>> {
        Ok(Arc::new(Fleet::new(master, options(config)?)?))
    }

    pub(crate) async fn replicate(
        master: Sql,
        replica: impl Repository,
        replicator: ReplicatorOptions,
        config: &Config,
    ) -> Result<Arc<dyn Repository>> {
        let fleet = Fleet::join(master, options(config)?).await?;
        Ok(Arc::new(Replicated::open(fleet, replica, replicator).await?))
    }

    fn options(config: &Config) -> Result<FleetOptions> {
        let url = config.fleet.as_ref().map_or("", |url| url.expose());
        let mut options = FleetOptions::new(url, &config.data);
        options.name.clone_from(&config.fleet_name);
        options.member = match &config.fleet_member {
            Some(name) => name.clone(),
            None => {
                let data = std::path::absolute(&config.data)?;
                format!("{}:{}", gethostname::gethostname().display(), data.display())
            }
        };
        options.selection = config.selection();
        options.relay = config.relay;

        options.credentials.clone_from(&config.fleet_credentials);
        options.tls_ca.clone_from(&config.fleet_tls_ca);
        if config.fleet_tls_cert.is_some() != config.fleet_tls_key.is_some() {
            return Err(Error::invalid("fleet_tls_cert and fleet_tls_key go together"));
        }
        options.tls_identity = config.fleet_tls_cert.clone().zip(config.fleet_tls_key.clone());

        options.log_size = config.fleet_log_size.as_u64();
        options.log_age = config.fleet_log_age;
        options.replicas = config.fleet_replicas;
        options.slot_limit = config.fleet_slot_limit.as_u64();
        Ok(options)
    }
}

#[cfg(not(feature = "fleet"))]
mod built {
    use std::sync::Arc;

    use nearcopy_core::{ErrorKind, Repository, Result};

    use crate::{Config, ReplicatorOptions, Sql};

    fn lacking<T>() -> Result<T> {
        Err(ErrorKind::Unsupported
            .because("`fleet` is set, and nearcopy's feature of that name is off"))
    }

    pub(crate) fn slot(_: &Config) -> Result<String> {
        lacking()
    }

    pub(crate) fn around(_: Sql, _: &Config) -> Result<Arc<dyn Repository>> {
        lacking()
    }

    pub(crate) async fn replicate(
        _: Sql,
        _: impl Repository,
        _: ReplicatorOptions,
        _: &Config,
    ) -> Result<Arc<dyn Repository>> {
        lacking()
    }
}
