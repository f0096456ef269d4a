package main

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/examples/internal/demotest"
)

func TestMain(m *testing.M) { demotest.Main(m, main) }

func TestCustomersLeaveWhenTheChairsAreFull(t *testing.T) {
	lines := demotest.Output(t)
	require.Len(t, lines, customers+1)
	var haircuts, left int
	demotest.Scan(t, lines[customers], "8 customers: %d had a haircut, %d left", &haircuts, &left)
	// One more than the chairs, if the barber woke before the last customer came.
	assert.Contains(t, []int{chairs, chairs + 1}, haircuts)

	text := strings.Join(lines, "\n")
	assert.Equal(t, haircuts, strings.Count(text, "has had a haircut"))
	assert.Equal(t, left, strings.Count(text, "finds the chairs full, and leaves"))
}
