//! What `-o` takes.

use fuser::{MountOption, SessionACL};

/// Options that are for `mount` or systemd, that name the default, or that ask for access times which are not kept.
const WITHOUT_EFFECT: [&str; 21] = [
    "defaults",
    "default_permissions",
    "noatime",
    "nodiratime",
    "atime",
    "diratime",
    "relatime",
    "norelatime",
    "lazytime",
    "nolazytime",
    "acl",
    "auto",
    "noauto",
    "nofail",
    "_netdev",
    "user",
    "nouser",
    "users",
    "owner",
    "group",
    "user_xattr",
];
const PREFIXES_WITHOUT_EFFECT: [&str; 4] = ["x-", "X-", "comment=", "user="];

#[derive(Clone, Debug, Default)]
pub struct MountOptions {
    pub(super) flags: Vec<MountOption>,
    pub(super) users: Option<SessionACL>,
    /// Every change to a name waits for the metadata service.
    pub(super) takes_no_control: bool,
}

impl std::str::FromStr for MountOptions {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        use MountOption::{Async, Dev, Exec, NoDev, NoExec, NoSuid, RO, RW, Suid, Sync};
        let mut options = Self::default();
        for word in text.split(',').map(str::trim).filter(|word| !word.is_empty()) {
            let mut set = |flag: MountOption, opposite: MountOption| {
                options.flags.retain(|other| *other != flag && *other != opposite);
                options.flags.push(flag);
            };
            match word {
                "ro" => set(RO, RW),
                "rw" => set(RW, RO),
                "dev" => set(Dev, NoDev),
                "nodev" => set(NoDev, Dev),
                "suid" => set(Suid, NoSuid),
                "nosuid" => set(NoSuid, Suid),
                "exec" => set(Exec, NoExec),
                "noexec" => set(NoExec, Exec),
                "sync" => set(Sync, Async),
                "async" => set(Async, Sync),
                "allow_other" => options.users = Some(SessionACL::All),
                "allow_root" => options.users = Some(SessionACL::RootAndOwner),
                "control=deep" | "control=fine" => options.takes_no_control = word == "control=fine",
                "remount" => {
                    return Err("a mount's options cannot be changed; unmount it, and mount it again".into());
                }
                _ if WITHOUT_EFFECT.contains(&word)
                    || PREFIXES_WITHOUT_EFFECT.iter().any(|prefix| word.starts_with(prefix)) => {}
                _ => {
                    return Err(format!(
                        "unknown option {word:?}; use ro, rw, sync, allow_other, allow_root, noatime, control=deep|fine, [no]dev, [no]suid or [no]exec"
                    ));
                }
            }
        }
        Ok(options)
    }
}
