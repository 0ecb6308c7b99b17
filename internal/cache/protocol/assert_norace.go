//go:build !race

package protocol

const asserting = false
