//go:build darwin || freebsd

package sys

// queuedBytes is FIONREAD, which x/sys does not name for these systems.
const queuedBytes = 0x4004667f

// These systems have their limits and blind spots without help.

func (FD) imposeCapacity() {}

func (FD) wakeIsHidden(Access) bool { return false }
