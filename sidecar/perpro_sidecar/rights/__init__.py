"""What can be done with a voucher: verify, delegate, renew, revoke and approve."""
