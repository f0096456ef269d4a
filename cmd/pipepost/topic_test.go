package main

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/mailbox"
	pipesync "github.com/pipepost/pipepost/sync"
)

func TestReportsShowSendingByReferenceAndPriorityInheritance(t *testing.T) {
	s := newShell(t)
	frames, err := mailbox.Create[[]byte]("frames", 2, mailbox.Dir(s.dir), mailbox.ByReference(), mailbox.Persistent())
	require.NoError(t, err)
	defer frames.Close()
	bus, err := pipesync.OpenMutex("bus", pipesync.Dir(s.dir), pipesync.PriorityInheritance())
	require.NoError(t, err)
	defer bus.Close()

	for _, listing := range []string{s.ok("ls"), s.ok("top", "-n", "1")} {
		assert.Regexp(t, `(?s)bus +mutex,priority-inheritance +free.*frames +mailbox,by-reference +open`, listing)
	}
	assert.Regexp(t, `by reference +true`, s.ok("stat", "frames"))
	assert.Regexp(t, `priority inheritance +true`, s.ok("stat", "bus"))
	assert.Regexp(t, `"priority_inheritance":true.*"by_reference":true`, s.ok("ls", "--json"))

	require.NoError(t, frames.SendInPlace(t.Context(), 5, func(p []byte) error { copy(p, "pixel"); return nil }))
	assert.Equal(t, "pixel", s.ok("peek", "frames", "--raw"))
	assert.Equal(t, "pixel", s.ok("recv", "frames", "--raw", "--no-wait"))
}
