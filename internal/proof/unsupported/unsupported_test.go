//go:build !linux && !darwin && !freebsd

// Package unsupported_test checks the library on a system that has no back end.
// On Linux, .ci/platforms runs it as WebAssembly.
package unsupported_test

import (
	"errors"
	"io"
	"net"
	"os/exec"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/link"
	"github.com/pipepost/pipepost/mailbox"
	"github.com/pipepost/pipepost/mailbox/rpc"
	"github.com/pipepost/pipepost/sync"
	"github.com/pipepost/pipepost/sync/jobserver"
	"github.com/pipepost/pipepost/sync/pipelock"
)

func errOf[T any](_ T, err error) error { return err }

func TestWhatWouldMakeAnObjectIsUnsupported(t *testing.T) {
	ctx := t.Context()
	_, _, pipeErr := link.Pipe()
	results := map[string]error{
		"link.Pipe":              pipeErr,
		"link.Start":             link.Start(exec.Command("child"), nil),
		"link.Listen":            errOf(link.Listen("x")),
		"link.Dial":              errOf(link.Dial(ctx, "x")),
		"link.Inherit":           errOf(link.Inherit("x")),
		"mailbox.Create":         errOf(mailbox.Create[int]("x", 1)),
		"mailbox.Open":           errOf(mailbox.Open[int](ctx, "x")),
		"mailbox.TryOpen":        errOf(mailbox.TryOpen[int]("x")),
		"mailbox.Inherit":        errOf(mailbox.Inherit[int]("x")),
		"mailbox.Register":       errOf(mailbox.Register[int]("x", 1)),
		"mailbox.CreateTopic":    errOf(mailbox.CreateTopic[int]("", 1)),
		"mailbox.OpenTopic":      errOf(mailbox.OpenTopic[int](ctx, "x")),
		"mailbox.InheritTopic":   errOf(mailbox.InheritTopic[int]("x")),
		"mailbox.Subscribe":      errOf(mailbox.Subscribe[int](ctx, "x")),
		"mailbox.Remove":         mailbox.Remove("x"),
		"rpc.NewPool":            errOf(rpc.NewPool(ctx, 1, nil)),
		"sync.OpenMutex":         errOf(sync.OpenMutex("x")),
		"sync.OpenRWMutex":       errOf(sync.OpenRWMutex("")),
		"sync.OpenSemaphore":     errOf(sync.OpenSemaphore("x", 1)),
		"sync.OpenCond":          errOf(sync.OpenCond("x")),
		"sync.OpenMonitor":       errOf(sync.OpenMonitor("x", 0)),
		"sync.OpenBarrier":       errOf(sync.OpenBarrier("x", 2)),
		"sync.OpenEvent":         errOf(sync.OpenEvent("x")),
		"sync.InheritMutex":      errOf(sync.InheritMutex("x")),
		"sync.Remove":            sync.Remove("x"),
		"pipelock.OpenMutex":     errOf(pipelock.OpenMutex("x", pipelock.Plain)),
		"pipelock.OpenSemaphore": errOf(pipelock.OpenSemaphore("", 1)),
		"pipelock.OpenCond":      errOf(pipelock.OpenCond("x")),
		"pipelock.InheritCond":   errOf(pipelock.InheritCond("x")),
		"jobserver.New":          errOf(jobserver.New(2)),
		"jobserver.FromEnv":      errOf(jobserver.FromEnv()),
		"Service.Serve":          new(rpc.Service).Serve(ctx, "x"),
		"Method.Call":            errOf(rpc.Method[int, int]("m").Call(ctx, rpc.NewClient("x"), 0)),
	}
	for name, err := range results {
		assert.ErrorIs(t, err, errors.ErrUnsupported, name)
	}
}

func TestLinkWorksOnAnyStream(t *testing.T) {
	near, far := net.Pipe()
	a, b := link.New(near, near), link.New(far, far)
	sent := make(chan error, 1)
	go func() { sent <- errors.Join(a.Send(t.Context(), "hello"), a.Close()) }()
	var got string
	require.NoError(t, b.Receive(t.Context(), &got))
	assert.Equal(t, "hello", got)
	assert.ErrorIs(t, b.Receive(t.Context(), &got), io.EOF)
	assert.NoError(t, errors.Join(<-sent, b.Close()))
}
