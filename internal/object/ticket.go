package object

import (
	cryptorand "crypto/rand"
	"encoding/binary"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/wait"
)

// Invariants:
//   - A ticket is a record of its granter's, so it goes stale with the granter.
//   - Freeing the record spends it, so one claimer at most goes on.
//   - The claimer becomes an owner, and only then sees that the granter still is
//     one, so the object cannot have been taken for ownerless in between.
//
// A claimer that dies on the way has spent the ticket. It leaves the granter an
// owner, unless it had already taken that away, and then it died as the owner.

// Grant records a ticket, and returns the secret that claims it. With move, the
// claim ends this handle's ownership.
func (h *Handle) Grant(move bool) (secret uint64, err error) {
	var key [8]byte
	_, _ = cryptorand.Read(key[:]) // it never fails
	secret = binary.LittleEndian.Uint64(key[:]) &^ 1
	if move {
		secret |= 1
	}
	ticket, err := h.Lines.NewTicket(secret)
	if err != nil {
		return 0, err
	}
	if h.countTickets() > maxTickets {
		ticket.Free()
		return 0, errs.Because(errs.Quota, "a mailbox has room for %d tickets that are not yet claimed", maxTickets)
	}
	return secret, nil
}

// maxTickets leaves half of the table of records to waiters.
const maxTickets = 1 << (block.IndexBits - 1)

// countTickets returns their number, or 0 while the table is too small for it to matter.
func (h *Handle) countTickets() (n int) {
	if block.TableOf[struct{}](h.Block, block.WaiterTable).Len() <= maxTickets {
		return 0
	}
	for r := range h.Lines.Records {
		if r.List() == wait.Tickets && h.RecentlyAlive(r.Ref()) {
			n++
		}
	}
	return n
}

// Claim makes this handle an owner by the ticket with the given secret.
func (h *Handle) Claim(secret uint64) error {
	for e := range h.Lines.Records {
		if e.List() != wait.Tickets || e.Tag() != secret || !e.Free() {
			continue
		}
		fault.Point("ticket.spent")
		granter := e.Ref()
		if !h.Alive(granter) {
			break
		}
		h.SwapRole(h.Ref, 0, block.Owner)
		fault.Point("ticket.owner")
		h.OwnersChanged()
		if h.Gone() || !h.Alive(granter) || h.Role(granter)&block.Owner == 0 || secret&1 != 0 && !h.Disown(granter) {
			break
		}
		return nil
	}
	return errs.Gone
}
