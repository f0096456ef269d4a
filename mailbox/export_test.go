package mailbox

import (
	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/wait"
)

// BlockOf lets tests see who waits on a mailbox, even one with no name.
func BlockOf[T any](m *Mailbox[T]) *block.Block { return m.q.Handle.Block }

// RewriteTicket parses a ticket and writes it again.
func RewriteTicket(text string) (string, error) {
	t, err := parseTicket(text)
	return t.String(), err
}

// LinesOf lets tests see whether newcomers may still pass.
func LinesOf[T any](m *Mailbox[T]) *wait.Lines { return m.q.Handle.Lines }

// BlockOfTopic is BlockOf for a topic.
func BlockOfTopic[T any](t *Topic[T]) *block.Block { return t.t.Handle.Block }
