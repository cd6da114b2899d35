//! What Cargo knows about the workspace.

use std::path::PathBuf;

use anyhow::{Context, Result};
use serde_json::Value;
use xshell::{Shell, cmd};

use crate::listing::Listing;

pub(crate) struct Workspace {
    pub(crate) target_dir: PathBuf,
    pub(crate) members: Vec<Member>,
}

pub(crate) struct Member {
    pub(crate) name: String,
    pub(crate) version: String,
    pub(crate) is_published: bool,
    /// Its features, other than `default`.
    pub(crate) features: Vec<String>,
    /// The members that it needs to build, optional ones included.
    pub(crate) needs: Vec<String>,
    pub(crate) listing: Listing,
}

impl Workspace {
    pub(crate) fn read(sh: &Shell) -> Result<Self> {
        let json = cmd!(sh, "cargo metadata --no-deps --format-version 1").read()?;
        let metadata = serde_json::from_str(&json)?;
        Self::parse(&metadata).context("cargo metadata has an unknown shape")
    }

    pub(crate) fn member(&self, name: &str) -> Result<&Member> {
        let found = self.members.iter().find(|member| member.name == name);
        found.with_context(|| format!("the workspace has no crate {name}"))
    }

    fn parse(metadata: &Value) -> Option<Self> {
        let members = metadata["packages"].as_array()?.iter().map(Member::parse);
        Some(Self {
            target_dir: metadata["target_directory"].as_str()?.into(),
            members: members.collect::<Option<_>>()?,
        })
    }
}

impl Member {
    fn parse(package: &Value) -> Option<Self> {
        let name = |of: &Value| of["name"].as_str().map(str::to_owned);
        let features = package["features"].as_object()?.keys();
        let dependencies = package["dependencies"].as_array()?.iter();
        let needs = dependencies.filter(|it| it["path"].is_string() && it["kind"] != "dev");
        Some(Self {
            name: name(package)?,
            version: package["version"].as_str()?.to_owned(),
            is_published: package["publish"].is_null(),
            features: features.filter(|name| *name != "default").cloned().collect(),
            needs: needs.map(name).collect::<Option<_>>()?,
            listing: Listing::parse(package)?,
        })
    }
}
