package main

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/pipepost/pipepost/examples/internal/demotest"
)

func TestMain(m *testing.M) { demotest.Main(m, main) }

func TestEveryoneEats(t *testing.T) {
	t.Parallel()
	want := []string{"no deadlock, and no two neighbours ate at once"}
	for seat := range seats {
		want = append(want, fmt.Sprintf("philosopher %d ate 20 meals", seat))
	}
	assert.ElementsMatch(t, want, demotest.Output(t))
}

func TestNaiveDeadlocks(t *testing.T) {
	t.Parallel()
	want := []string{"deadlock: each holds one fork and waits for the next"}
	for seat := range seats {
		want = append(want, fmt.Sprintf("philosopher %d holds fork %d and cannot get fork %d", seat, seat, (seat+1)%seats))
	}
	assert.ElementsMatch(t, want, demotest.Output(t, "-naive"))
}
