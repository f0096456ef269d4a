package inspect

import (
	"cmp"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/codec"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/names"
	"github.com/pipepost/pipepost/internal/object"
	"github.com/pipepost/pipepost/internal/queue"
)

// Peek shows visit what is queued in a persistent mailbox, returned loans first, until it
// returns false. It takes nothing. Unlike the rest of this package, it attaches, and can
// be held up by a receiver that is stopped. A message is good until visit returns.
func Peek(dir, name string, visit func(codec.Message) bool) (err error) {
	defer func() { err = errs.Op("peek at", name, err) }()
	if err := names.Check(name); err != nil {
		return err
	}
	bell, err := object.Join(dir, names.Private)
	if err != nil {
		return err
	}
	defer bell.Leave()
	h, err := object.Open(bell, name, block.Mailbox)
	if err != nil {
		return err
	}
	q, err := queue.New(h)
	if err != nil {
		return err
	}
	return cmp.Or(q.Peek(visit), q.Close())
}
