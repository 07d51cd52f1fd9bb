`timescale 1ns / 1ps
`default_nettype none
`include "oac_registers.vh"

// Compares each correlation with the window's energy and reports one peak for each trigger.
//
// The inputs must hold for six cycles from in_valid.
module oac_peak #(
    parameter TAG_WIDTH = 1  // bits that travel with each sample
) (
    input wire clk,
    input wire reset,

    input wire [15:0] threshold,
    input wire [23:0] squelch,

    input wire                        in_valid,
    input wire                        in_listening,
    input wire signed [         26:0] in_real,
    input wire signed [         26:0] in_imag,
    input wire        [         29:0] in_energy,
    input wire        [TAG_WIDTH-1:0] in_tag,

    output wire                 best,      // the input is the highest so far
    output reg                  found,     // the last best one stood for the whole peak window
    output reg  [TAG_WIDTH-1:0] found_tag
);

  wire [51:0] real_squared, imag_squared;

  oac_square real_square (
      .clk    (clk),
      .value  (in_real),
      .squared(real_squared)
  );

  oac_square imag_square (
      .clk    (clk),
      .value  (in_imag),
      .squared(imag_squared)
  );

  // The bound is threshold * energy, in two halves that fit one multiplier each.
  reg [15:0] level;
  reg [14:0] energy_high, energy_low;
  reg [30:0] bound_high, bound_low;
  reg [45:0] bound;
  reg [51:0] power;
  reg passes, loud, higher;
  reg [4:0] valids;

  reg [51:0] peak;
  reg [3:0] standing;  // samples until the peak counts; 0 without one
  reg [5:0] blind;  // samples still to ignore

  always @(posedge clk) begin
    level       <= threshold;
    energy_high <= in_energy[29:15];
    energy_low  <= in_energy[14:0];
    bound_high  <= level * energy_high;
    bound_low   <= level * energy_low;
    bound       <= {bound_high, 15'd0} + {15'd0, bound_low};
    power       <= real_squared + imag_squared;
    passes      <= power > {1'b0, bound, {`OAC_THRESHOLD_SHIFT{1'b0}}};
    loud        <= in_energy[29:6] >= squelch;
    higher      <= power > peak;
    valids      <= reset ? 5'd0 : {valids[3:0], in_valid};
  end

  assign best = valids[4] && in_listening && blind == 6'd0 && passes && loud && higher;

  always @(posedge clk) begin
    found <= 1'b0;
    if (best) begin
      peak      <= power;
      standing  <= `OAC_PEAK_WINDOW;
      found_tag <= in_tag;
    end else if (valids[4]) begin
      if (blind != 6'd0) blind <= blind - 6'd1;
      if (standing != 4'd0) standing <= standing - 4'd1;
      if (standing == 4'd1) begin
        found <= 1'b1;
        peak  <= 52'd0;
        blind <= `OAC_HOLD_OFF - `OAC_PEAK_WINDOW - 1;
      end
    end
    if (reset) begin
      found    <= 1'b0;
      peak     <= 52'd0;
      standing <= 4'd0;
      blind    <= 6'd63;  // until the window holds nothing from before
    end
  end

endmodule

`default_nettype wire
