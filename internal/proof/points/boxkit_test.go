//go:build faults

package points

import (
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"
	"sync"

	"github.com/pipepost/pipepost/internal/names"
	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/internal/proof/storm/audit"
	"github.com/pipepost/pipepost/link"
	"github.com/pipepost/pipepost/mailbox"
)

type lane int

const (
	piped lane = iota
	shared
	persistent
	durable
	referenced // and single messages are sent in place
)

func (l lane) isStored() bool { return l == persistent || l == durable }

// A box is a mailbox as the subject of a scene.
type box struct {
	capacity  int
	lane      lane
	overwrite bool
}

func (b box) kit(dir, _ string) kit {
	return &boxKit{box: b, dir: mailbox.Dir(dir), path: filepath.Join(dir, objectName)}
}

type boxKit struct {
	box
	dir   mailbox.Option
	path  string
	m     *mailbox.Mailbox[[]byte]
	loans sync.Map // of deliveries, by the message's id
}

// A message's id is that of its request times perRequest, plus its place in the batch.
const perRequest = 1000

func payloads(r request) (batch [][]byte) {
	for i := range r.Count {
		batch = append(batch, audit.Payload(uint64(r.ID*perRequest+i), r.N))
	}
	return batch
}

// got adds a message that was received to the result.
func (res *result) got(p []byte, err error) error {
	if err != nil {
		return err
	}
	id, err := audit.Identify(p)
	res.IDs = append(res.IDs, int(id))
	return err
}

func (k *boxKit) options() []mailbox.Option {
	opts := append([][]mailbox.Option{shared: {mailbox.SharedMemory()}, persistent: {mailbox.Persistent()},
		durable: {mailbox.Durable()}, referenced: {mailbox.ByReference()}}[k.lane], k.dir)
	if k.overwrite {
		opts = append(opts, mailbox.Overwrite())
	}
	return opts
}

func (k *boxKit) perform(ctx context.Context, r request) (res result, err error) {
	switch r.Verb {
	case "create":
		k.m, err = mailbox.Create[[]byte](objectName, k.capacity, k.options()...)
	case "open":
		k.m, err = mailbox.TryOpen[[]byte](objectName, k.dir)
	case "claim":
		k.m, err = mailbox.Claim[[]byte](r.Text)
	case "inherit":
		k.m, err = mailbox.Inherit[[]byte](objectName)
	case "share":
		res.Text, err = k.m.Grant(mailbox.CoOwner)
	case "cede":
		res.Text, err = k.m.Grant(mailbox.Owner)
	case "bequeath":
		err = k.bequeath()
	case "crowd":
		err = k.crowd(r.N)
	case "send":
		if r.Count > 1 {
			res.N, err = k.m.SendBatch(ctx, payloads(r))
		} else if err = k.send(ctx, payloads(r)[0]); err == nil {
			res.N = 1
		}
	case "try-send":
		if err = k.m.TrySend(payloads(r)[0]); err == nil {
			res.N = 1
		}
	case "call":
		err = res.got(mailbox.Call[[]byte](ctx, k.m, payloads(r)[0]))
	case "receive":
		err = res.got(k.m.Receive(ctx))
	case "try-receive":
		err = res.got(k.m.TryReceive())
	case "drain":
		for err == nil {
			err = res.got(k.m.TryReceive())
		}
		if errors.Is(err, mailbox.ErrEmpty) || errors.Is(err, io.EOF) {
			err = nil
		}
	case "accept":
		var d *mailbox.Delivery[[]byte]
		if d, err = k.m.Accept(ctx); err == nil {
			err = res.got(d.Value, nil)
			k.loans.Store(res.IDs[0], d)
		}
	case "reply":
		err = k.loan(r).Reply(audit.Payload(uint64(r.About), r.N))
	case "requeue":
		err = k.loan(r).Requeue()
	case "outwait":
		select {
		case <-k.loan(r).Context().Done():
		case <-ctx.Done():
		}
	case "stats":
		_, err = k.m.Stats()
	case "seal":
		err = k.m.Seal()
	case "close":
		if err = k.m.Close(); r.Text == "cut" {
			err = forgetStamp(k.path)
		}
	case "remove":
		err = mailbox.Remove(objectName, k.dir)
	default:
		err = errors.ErrUnsupported
	}
	return res, err
}

func (k *boxKit) send(ctx context.Context, p []byte) error {
	if k.lane == referenced {
		return k.m.SendInPlace(ctx, len(p), filler(p))
	}
	return k.m.Send(ctx, p)
}

func filler(p []byte) func([]byte) error {
	return func(space []byte) error {
		copy(space, p)
		return nil
	}
}

// forgetStamp does what a power cut can: the first segment's row is as before its claim.
func forgetStamp(path string) error {
	const firstRow = 3 * 16
	data, err := os.OpenFile(filepath.Join(path, names.DataFile), os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	defer data.Close()
	_, err = data.WriteAt(make([]byte, 8), firstRow)
	return err
}

func (k *boxKit) loan(r request) *mailbox.Delivery[[]byte] {
	d, _ := k.loans.Load(r.About)
	return d.(*mailbox.Delivery[[]byte])
}

// crowd opens more handles, and keeps them until the process dies.
func (k *boxKit) crowd(n int) error {
	for range n {
		if _, err := mailbox.TryOpen[[]byte](objectName, k.dir); err != nil {
			return err
		}
	}
	return nil
}

var heirRole = proctest.NewRole("heir", func([]string) {})

// bequeath gives the mailbox to a child that ends without asking for it.
func (k *boxKit) bequeath() error {
	cmd := heirRole.Command()
	cmd.Stdout = nil
	if err := link.Start(cmd, link.Handles{objectName: k.m.AsOwner()}); err != nil {
		return err
	}
	return cmd.Wait()
}
