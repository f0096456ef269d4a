package mailbox

import "github.com/pipepost/pipepost/internal/control"

// BlockOf lets tests see who waits on a mailbox, even one with no name.
func BlockOf[T any](m *Mailbox[T]) *control.Block { return m.q.Block }

// RewriteTicket parses a ticket and writes it again.
func RewriteTicket(text string) (string, error) {
	t, err := parseTicket(text)
	return t.String(), err
}
