<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">
  <model id="reporter" name="A pulse of GFP, invented for the tutorial"
         substanceUnits="item" extentUnits="item" timeUnits="minute">
    <listOfUnitDefinitions>
      <unitDefinition id="minute">
        <listOfUnits><unit kind="second" exponent="1" scale="0" multiplier="60"/></listOfUnits>
      </unitDefinition>
    </listOfUnitDefinitions>
    <listOfCompartments>
      <compartment id="cell" size="1" constant="true"/>
    </listOfCompartments>
    <listOfSpecies>
      <species id="mRNA" compartment="cell" initialAmount="0" hasOnlySubstanceUnits="true"
               boundaryCondition="false" constant="false"/>
      <species id="Dark" compartment="cell" initialAmount="0" hasOnlySubstanceUnits="true"
               boundaryCondition="false" constant="false"/>
      <species id="GFP" compartment="cell" initialAmount="0" hasOnlySubstanceUnits="true"
               boundaryCondition="false" constant="false"/>
    </listOfSpecies>
    <listOfParameters>
      <parameter id="transcription" value="1" constant="true"/>
      <parameter id="decay" value="0.1" constant="true"/>
      <parameter id="translation" value="1" constant="true"/>
      <parameter id="maturation" value="0.2" constant="true"/>
      <parameter id="stop" value="20" constant="true"/>
    </listOfParameters>
    <listOfReactions>
      <reaction id="transcribe" reversible="false">
        <listOfProducts>
          <speciesReference species="mRNA" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <piecewise>
              <piece>
                <ci>transcription</ci>
                <apply>
                  <lt/>
                  <csymbol definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
                  <ci>stop</ci>
                </apply>
              </piece>
              <otherwise><cn>0</cn></otherwise>
            </piecewise>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="degrade" reversible="false">
        <listOfReactants>
          <speciesReference species="mRNA" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply><times/><ci>decay</ci><ci>mRNA</ci></apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="translate" reversible="false">
        <listOfProducts>
          <speciesReference species="Dark" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <listOfModifiers><modifierSpeciesReference species="mRNA"/></listOfModifiers>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply><times/><ci>translation</ci><ci>mRNA</ci></apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="mature" reversible="false">
        <listOfReactants>
          <speciesReference species="Dark" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="GFP" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply><times/><ci>maturation</ci><ci>Dark</ci></apply>
          </math>
        </kineticLaw>
      </reaction>
    </listOfReactions>
  </model>
</sbml>
