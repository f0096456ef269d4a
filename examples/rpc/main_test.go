package main

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/examples/internal/demotest"
)

func TestMain(m *testing.M) { demotest.Main(m, main) }

func TestClientsAreToldOfTheKill(t *testing.T) {
	lines := demotest.Output(t)
	require.Len(t, lines, 2*clients+1)
	assert.Equal(t, "killing the server", lines[clients])
	for id := range clients {
		n := 10 + id
		assert.Contains(t, lines[:clients], fmt.Sprintf("client %d: %d squared is %d", id, n, n*n))
		assert.Contains(t, lines[clients:], fmt.Sprintf("client %d: the call in hand gave ErrPeerDied, and the next ErrGone", id))
	}
}
