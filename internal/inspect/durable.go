package inspect

import (
	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/names"
	"github.com/pipepost/pipepost/internal/object"
)

// IsDurable reports whether the named mailbox is durable.
func IsDurable(dir, name string) (bool, error) {
	root, err := names.FindRoot(dir)
	if err != nil {
		return false, errs.Op("look at", name, err)
	}
	defer root.Close()
	b, err := object.View(root, name)
	if err != nil {
		return false, errs.Op("look at", name, err)
	}
	defer b.Close()
	return b.Uses(block.Durable), nil
}

// Flush returns once what has been sent to the named mailbox is on stable storage. It is
// for a message that leaves a durable mailbox for one that may be only persistent.
func Flush(dir, name string) error {
	if durable, err := IsDurable(dir, name); durable || err != nil {
		return err
	}
	root, err := names.FindRoot(dir)
	if err == nil {
		defer root.Close()
		err = root.SyncObject(name)
	}
	return errs.Op("sync", name, err)
}
