//! Moves money between accounts in two files. The balances add up to zero, however the program is killed.

mod common;

use common::{Job, Outcome, number};
use stripefs_client::{File, LockMode, Result, Transaction};

const ACCOUNTS_PER_FILE: u64 = 8;
/// Accounts that share a block would conflict.
const ACCOUNT_BYTES: u64 = 4096;

fn add(transaction: &mut Transaction<'_>, file: &File, account: u64, amount: i64) -> Result<()> {
    let balance = account * ACCOUNT_BYTES..account * ACCOUNT_BYTES + 8;
    transaction.lock(file, balance.clone(), LockMode::Exclusive)?;
    let old = number(&transaction.read(file, balance.clone())?) as i64;
    transaction.write(file, balance.start, &(old + amount).to_le_bytes())
}

fn transfer(job: &Job) -> Outcome {
    let size = ACCOUNTS_PER_FILE * ACCOUNT_BYTES;
    let files = [job.open_or_create(".0", size)?, job.open_or_create(".1", size)?];
    for _ in 0..job.count {
        let (from, to, amount) =
            (fastrand::u64(..ACCOUNTS_PER_FILE), fastrand::u64(..ACCOUNTS_PER_FILE), fastrand::i64(-99..100));
        job.client.transact(job.voters, |transaction| {
            add(transaction, &files[0], from, -amount)?;
            add(transaction, &files[1], to, amount)
        })?;
    }
    let sum = job.client.transact(job.voters, |transaction| {
        let accounts =
            [transaction.read(&files[0], 0..size)?, transaction.read(&files[1], 0..size)?].concat();
        Ok(accounts.chunks(ACCOUNT_BYTES as usize).map(|account| number(account) as i64).sum::<i64>())
    })?;
    println!("{} transfers; the balances add up to {sum}", job.count);
    Ok(())
}

fn main() -> std::process::ExitCode {
    common::run(transfer)
}
