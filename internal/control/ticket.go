package control

import (
	cryptorand "crypto/rand"
	"encoding/binary"

	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/fault"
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
	_, err = h.newRecord(tickets, Usual, secret, 0)
	return secret, err
}

// Claim makes this handle an owner by the ticket with the given secret.
func (h *Handle) Claim(secret uint64) error {
	for e := range h.Entries {
		if e.List() != tickets || e.Tag() != secret || !e.Free() {
			continue
		}
		fault.Point("ticket.spent")
		granter := e.Ref()
		if !h.Alive(granter) {
			break
		}
		h.SwapRole(h.Ref, 0, Owner)
		fault.Point("ticket.owner")
		h.ownersChanged()
		if h.Gone() || !h.Alive(granter) || h.Role(granter)&Owner == 0 || secret&1 != 0 && !h.Disown(granter) {
			break
		}
		return nil
	}
	return errs.Gone
}
