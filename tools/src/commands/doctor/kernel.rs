//! This machine's limits and its clock.

use anyhow::{Context, Result};
use rustix::net::{AddressFamily, SocketType, sockopt};
use stripefs_wire::quic::SOCKET_BUFFER_BYTES;

use super::Finding;
use crate::units::show_size;

/// Enough for a node of 200 TiB.
const LEAST_OPEN_FILES: u64 = 4096;

/// Asks as a server does, since a container may not see the settings that limit it.
pub fn socket_buffers() -> Result<Finding> {
    let ask = || {
        let socket = rustix::net::socket(AddressFamily::INET, SocketType::DGRAM, None)?;
        sockopt::set_socket_recv_buffer_size(&socket, SOCKET_BUFFER_BYTES)?;
        sockopt::set_socket_send_buffer_size(&socket, SOCKET_BUFFER_BYTES)?;
        // The kernel doubles what it grants, for its own records.
        rustix::io::Result::Ok((
            sockopt::socket_recv_buffer_size(&socket)? / 2,
            sockopt::socket_send_buffer_size(&socket)? / 2,
        ))
    };
    let (receiving, sending) = ask().context("cannot try a socket")?;
    Ok(judge_buffers(receiving, sending))
}

fn judge_buffers(receiving: usize, sending: usize) -> Finding {
    let found = format!(
        "a socket gets {} to receive and {} to send",
        show_size(receiving as u64),
        show_size(sending as u64)
    );
    let low = [("rmem_max", receiving), ("wmem_max", sending)]
        .into_iter()
        .filter(|(_, bytes)| *bytes < SOCKET_BUFFER_BYTES);
    match &Vec::from_iter(low.map(|(name, _)| format!("net.core.{name}={SOCKET_BUFFER_BYTES}")))[..] {
        [] => Finding::good(found),
        settings => Finding::bad(
            found,
            format!(
                "Bursts will lose packets. Put {} in a file in /etc/sysctl.d, run `sysctl --system`, and restart stripefs.",
                settings.join(" and ")
            ),
        ),
    }
}

pub fn open_files() -> Finding {
    let limit = crate::open_files::limit();
    let found = format!("a process may open {limit} files");
    if limit >= LEAST_OPEN_FILES {
        return Finding::good(found);
    }
    Finding::bad(
        found,
        format!(
            "Raise the hard limit to {LEAST_OPEN_FILES} or more, with LimitNOFILE= in a unit or nofile in /etc/security/limits.conf."
        ),
    )
}

pub fn clock(is_only_machine: bool) -> Result<Finding> {
    if is_only_machine {
        return Ok(Finding::good("the whole cluster has this machine's clock"));
    }
    // SAFETY: the struct holds only integers, for which zeros are valid.
    let mut state: libc::timex = unsafe { std::mem::zeroed() };
    // SAFETY: the pointer is to a live struct. With no mode set, the call only fills it in.
    if unsafe { libc::adjtimex(&mut state) } < 0 {
        let error = std::io::Error::last_os_error();
        if error.kind() == std::io::ErrorKind::PermissionDenied {
            return Ok(Finding::good("not checked, since a container may not ask; check it on the host"));
        }
        return Err(error).context("cannot ask the kernel about its clock");
    }
    Ok(judge_clock(&state))
}

fn judge_clock(state: &libc::timex) -> Finding {
    if state.status & libc::STA_UNSYNC == 0 {
        return Finding::good(format!("it is synchronized, to within {} ms", state.maxerror / 1000 + 1));
    }
    Finding::bad(
        "nothing keeps this machine's clock synchronized",
        "No data depends on it, but files' times will differ between machines. Run `timedatectl set-ntp true`, or install chrony.",
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_buffer_limit_that_is_low_is_named() {
        assert_eq!(judge_buffers(8 << 20, 8 << 20).advice, None);
        let advice = judge_buffers(8 << 20, 212_992).advice.unwrap();
        assert!(advice.contains("net.core.wmem_max=8388608") && !advice.contains("rmem_max"), "{advice}");
    }

    #[test]
    fn a_clock_is_good_while_the_kernel_calls_it_synchronized() {
        // SAFETY: the struct holds only integers, for which zeros are valid.
        let mut state: libc::timex = unsafe { std::mem::zeroed() };
        state.status = libc::STA_PLL;
        assert_eq!(judge_clock(&state).advice, None);
        state.status |= libc::STA_UNSYNC;
        assert!(judge_clock(&state).advice.is_some());
    }
}
